"""Site frequency spectra, as other programs save them or counted from a VCF file."""
