"""Named changes to a model: the affected cells are refitted, and evaluated on the same years."""
