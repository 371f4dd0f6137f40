"""EIGENSTRAT: a matrix of genotypes, with a file of its SNPs and a file of its individuals."""
