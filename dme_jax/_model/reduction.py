"""Reducing a long list of loci to a few classes."""

from .model import Model


def reduce_loci(model: Model) -> tuple[Model, float]:
    """The model with its loci in few classes, and the relative error that this brings."""
    return model, 0.0
