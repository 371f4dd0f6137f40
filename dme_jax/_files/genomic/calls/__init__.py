"""Parsing VCF and BCF files: their records, and the fields of their samples."""
