"""How probable the observations are under a model."""
