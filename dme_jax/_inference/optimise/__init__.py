"""Finding the best values of the unknowns."""
