"""Results written to disk, and read back."""
