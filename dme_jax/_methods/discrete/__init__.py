"""Methods in which a locus has a few states: fixed or lost, or a count of copies."""
