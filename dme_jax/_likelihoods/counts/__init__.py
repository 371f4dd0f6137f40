"""The exact likelihood of allele counts, as a hidden Markov model over frequencies."""
