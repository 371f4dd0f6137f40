"""Files of many sites: sync, VCF and tables of effects."""
