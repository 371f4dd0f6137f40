"""The exact diffusion: its means, and the covariance that drift causes."""
