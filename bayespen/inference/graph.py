"""What a design hands to MAP and NUTS."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from bayespen.arrays import Ints

# The names of the summed log-likelihood, and of the observed variable.
LIKELIHOOD, ONSETS = "likelihood", "onsets"
# The name of a potential that adds half a case. It is data, so prior draws leave it out.
HALF_ONSET = "half_onset"


@dataclass(frozen=True)
class Graph:
    """A PyMC model, and how to fit it.

    The model ends in `observe`, which takes the log-likelihood without penalties.
    Data in `pm.Data` show in the model's drawing, and `dims` label its draws.
    """

    model: Any
    # The variables, free or deterministic, that the design's curves take.
    parameters: tuple[str, ...]
    # The log-likelihood of each distinct row, before counts; None if LOO has no meaning.
    rows: Any = None
    # Limits on free variables for MAP, beyond those of their distributions.
    bounds: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)
    target_accept: float = 0.9
    # A low-rank mass matrix pays when there are few parameters and they are correlated.
    low_rank: bool = True
    # Draws per chain. A design may ask for fewer if they are costly and nearly independent.
    draws: int = 1000
    # Whether the data make the posterior close to normal, so that NUTS soon learns its shape.
    well_informed: bool = False
    # Whether the rows are so many that a gradient is costly, while the parameters are a few hundred
    # at most. NUTS then takes its mass matrix from the curvature at the mode.
    many_rows: bool = False
    # A higher acceptance rate with which to start again, if draws diverge at the default one.
    cautious_accept: float | None = None

    @property
    def variables(self) -> list[Any]:
        """What a posterior holds: the free and deterministic variables, and empty parameters."""
        drawn = [*self.model.free_RVs, *self.model.deterministics]
        return list(dict.fromkeys([*drawn, *(self.model[name] for name in self.parameters)]))

    @property
    def tune(self) -> int:
        """The default number of tuning steps."""
        return 200 if self.well_informed or self.many_rows else 500


def target_accept(onsets: float, below: Mapping[int, float], otherwise: float = 0.9) -> float:
    """The acceptance rate to ask of NUTS: that of the least count in `below` that is not reached.

    Few onsets make a posterior lopsided, and it then takes shorter steps not to diverge.

    >>> [target_accept(onsets, below={200: 0.99, 600: 0.95}) for onsets in (199, 200, 600)]
    [0.99, 0.95, 0.9]
    """
    return next((below[count] for count in sorted(below) if onsets < count), otherwise)


@dataclass(frozen=True)
class Units:
    """How the graph's distinct rows add up to the independent units that LOO leaves out."""

    name: Literal["family", "person"]
    labels: ArrayLike
    # Units by rows: how many times each row counts in each unit, or the sampling weights with
    # which it does, scaled to be about 1.
    counts: sparse.csr_array
    # People by rows, where the likelihood treats relatives as independent though they may not
    # be, or weights them: it then holds the square roots of the weights. The posterior's bands
    # are widened by comparing `counts` with it.
    people: sparse.csr_array | None = None

    def __len__(self) -> int:
        return int(self.counts.shape[0])

    @cached_property
    def weighted(self) -> bool:
        """Whether the weights differ, from 1, and so from their roots."""
        if self.people is None or (self.people.data == 1).all():
            return False
        return not np.allclose(self.people.sum(axis=0), self.counts.sum(axis=0), rtol=1e-9)

    @property
    def widened_for(self) -> str:
        """What the posterior's own spread leaves out, if anything."""
        related = self.people is not None and self.people.shape[0] > self.counts.shape[0]
        causes = ["sampling weights"] * self.weighted + ["resemblance within families"] * related
        return " and ".join(causes)

    def weights_digest(self) -> str:
        """A fingerprint of each unit's weights, to follow the data's; blank without weights."""
        if self.people is None or not self.weighted:
            return ""
        by_unit, by_person = (part.sum(axis=1).round(7) for part in (self.counts, self.people))
        return f" weights {digest(self.labels, by_unit)}{digest(by_person)}"


def tally(units: Ints, rows: Ints, shape: tuple[int, int], weights: Any = 1.0) -> sparse.csr_array:
    """Units by rows: the summed weights of each (unit, row) pair."""
    values = np.broadcast_to(np.asarray(weights, dtype=float), len(rows))
    return sparse.csr_array((values, (units, rows)), shape=shape)


def digest(*columns: ArrayLike) -> str:
    """A fingerprint of the outcomes and their families that ignores the order of the rows."""
    # Saved fits hold this value: pandas's hash of each row, here without building the table.
    hashes: Any = np.uint64(0x345678)
    factor = 1_000_003
    for place, column in enumerate(columns):
        if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
            part = pd.util.hash_array(column)
        else:
            part = pd.util.hash_pandas_object(pd.Series(column), index=False).to_numpy()
        hashes = (hashes ^ part) * np.uint64(factor)
        factor += 82_520 + 2 * (len(columns) - place)
    hashes = np.sort(hashes + np.uint64(97_531))
    return hashlib.sha256(hashes.tobytes()).hexdigest()[:16]


def dimension(name: str, labels: ArrayLike) -> str:
    """Add a dimension to the open model, with the prefix that PyMC gives only to variables."""
    import pymc as pm

    model = pm.modelcontext(None)
    model.add_coord(model.name_for(name), labels)
    return str(model.name_for(name))
