"""`oprisk validate`: tests of a model, and the sensitivity of its capital to each input."""
