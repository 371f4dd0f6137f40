"""Solving many variants of one model."""
