"""Expected frequency spectra, and the diffusion of infinitely many sites."""
