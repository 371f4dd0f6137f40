"""Model files, and the demes histories that they may name."""
