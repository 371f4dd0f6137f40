"""Populations simulated generation by generation."""
