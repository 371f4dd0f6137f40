"""The numbers to fit or to sweep, and templates of models that take them as a vector."""
