"""The ways to solve a model, each behind the interface in `interface`."""
