"""The Gaussian likelihood of observed averages, on a state-space model of drift."""
