"""Drift as a linear state-space model, which every Gaussian likelihood is built on."""
