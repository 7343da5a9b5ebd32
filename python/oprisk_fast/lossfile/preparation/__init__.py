"""From the rows of a table to the losses of a model, with a record of each step."""
