"""Labelled dimensions that stay apart when a model is nested in another."""

from numpy.typing import ArrayLike


def dimension(name: str, labels: ArrayLike) -> str:
    """Add a dimension to the open model, with the prefix that PyMC gives only to variables."""
    import pymc as pm

    model = pm.modelcontext(None)
    model.add_coord(model.name_for(name), labels)
    return str(model.name_for(name))
