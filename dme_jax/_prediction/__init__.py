"""Solving a model, and measuring the error of the approximation."""
