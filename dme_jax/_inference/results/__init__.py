"""What follows from an optimum: intervals, forecasts, figures and the `Fit`."""
