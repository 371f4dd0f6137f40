"""The Poisson likelihood of site frequency spectra."""
