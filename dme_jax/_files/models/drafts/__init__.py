"""A first model file for a table of data, as `dme init` writes it."""
