"""Fitting one model to each of many series, as in a genome scan."""
