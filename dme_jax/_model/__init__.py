"""What a user describes: forces, loci, starts, unknowns and observations."""
