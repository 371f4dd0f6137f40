"""The Gaussian likelihood, with the covariance that drift causes."""
