"""Fitting a model's unknowns to observations."""
