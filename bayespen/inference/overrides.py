"""A user's own PyMC distribution as a prior: checked, described, and added to a model."""

import warnings
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.continuous import InterpolatedRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval
from pymc.logprob.abstract import _logprob
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from bayespen.inference.compat import pm, python_function, support, without_c

_POINT_MASSES = (pm.Censored, pm.DiracDelta)


def check(name: str, prior: Any, allowed: tuple[float, float]) -> None:
    """Refuse what cannot be the prior of a parameter with the range `allowed`."""
    problem = f"The prior for {name!r}"
    if not _is_random(prior) or prior.ndim != 0 or "float" not in prior.dtype:
        raise ValueError(
            f"{problem} must be one continuous PyMC distribution made with .dist(), as in "
            f"{{{name!r}: pm.Normal.dist(0, 1)}}, not {prior!r}. For a function of a "
            "distribution, use pm.CustomDist.dist(dist=...)."
        )
    parts = list(_parts(prior))
    if any(_has_point_mass(part) for part in parts):
        raise ValueError(
            f"{problem} puts probability on single values, which NUTS cannot visit. Use "
            "pm.Truncated.dist, or a narrow pm.Normal.dist in a mixture."
        )
    value = prior.type()
    try:
        with without_c(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            density = pm.logp(prior, value)
            random = any(map(_is_random, ancestors([density])))
            if not random:
                pytensor.grad(density, value, disconnected_inputs="ignore")
    except (NotImplementedError, TypeError) as error:
        raise ValueError(f"{problem} has no density with a gradient in PyMC: {error}") from None
    if random:
        raise ValueError(
            f"{problem} has a parameter that is itself random. Give it numbers, or build the "
            "hierarchy on to_pymc() and read the result with from_idata()."
        )
    lowest, highest = _range(prior, allowed)
    if lowest < allowed[0] or highest > allowed[1]:
        raise ValueError(
            f"{name!r} lies between {allowed[0]:g} and {allowed[1]:g}, but its prior "
            f"{describe(prior)} reaches outside that. Choose another distribution, or "
            "pm.Truncated.dist."
        )
    if not np.isfinite(_densities(prior, _probes(lowest, highest)[0])).any():
        raise ValueError(f"{problem}, {describe(prior)}, has no density. Check its arguments.")


def register(label: str, prior: Any, allowed: tuple[float, float], dims: str | None) -> Any:
    """Add a variable with this prior to the open model."""
    model, options = pm.modelcontext(None), {}
    lowest, highest = _range(prior, allowed)
    if isinstance(prior.owner.op, pm.SymbolicRandomVariable | pm.Interpolated):
        # PyMC's own transform may reach past where these have density, and NUTS then diverges.
        ends = [end if np.isfinite(end) else None for end in (lowest, highest)]
        options["default_transform"] = None if ends == [None, None] else Interval(*ends)
        start = python_function([], [pm.distributions.distribution.support_point(prior)])()[0]
        if not lowest < start < highest or not np.isfinite(_densities(prior, [start])[0]):
            inside = _probes(lowest, highest)[0]
            start = inside[np.nanargmax(_densities(prior, inside))]
            options["initval"] = np.full(len(model.coords[dims]) if dims else (), start)
    size = (model.dim_lengths[dims],) if dims else ()
    rv = model.register_rv(change_dist_size(_in_float64(prior), size), label, dims=dims, **options)
    rv.tag.support = lowest, highest
    return rv


def describe(prior: Any) -> str:
    """The distribution's name and arguments."""
    if not _is_random(prior):
        values = np.ravel(getattr(prior, "data", np.nan))
        if np.isnan(values).any() or len(values) > 4:
            return "…"
        text = ", ".join(f"{value:.3g}" for value in values)
        return text if len(values) == 1 else f"[{text}]"
    op, inputs = prior.owner.op, prior.owner.inputs
    if isinstance(op, pm.Truncated):
        return f"Truncated({', '.join(map(describe, [_untruncated(prior), *inputs[-2:]]))})"
    if isinstance(op, pm.Interpolated):
        return "Interpolated(from {:.3g} to {:.3g})".format(*support(prior))
    name = getattr(op, "_print_name", (op.name,))[0]
    arguments = inputs[1:] if isinstance(op, pm.Mixture) else op.dist_params(prior.owner)
    return f"{name}({', '.join(map(describe, arguments))})"


def _is_random(variable: Any) -> bool:
    op = getattr(getattr(variable, "owner", None), "op", None)
    return isinstance(op, RandomVariable | pm.SymbolicRandomVariable)


def _has_point_mass(part: Any) -> bool:
    return isinstance(part.owner.op, _POINT_MASSES) or "float" not in part.dtype


def _parts(prior: Any) -> Any:
    yield prior
    for inner in filter(_is_random, prior.owner.inputs):
        yield from _parts(inner)


def _untruncated(prior: Any) -> Any:
    return prior.owner.op.base_rv_op.make_node(*prior.owner.inputs[:-2]).default_output()


def _range(prior: Any, allowed: tuple[float, float]) -> tuple[float, float]:
    op = prior.owner.op
    if isinstance(op, pm.Mixture):
        lows, highs = zip(*(_range(part, allowed) for part in prior.owner.inputs[2:]), strict=True)
        return min(lows), max(highs)
    if isinstance(op, pm.Interpolated):
        points, density = (np.ravel(part.data) for part in prior.owner.inputs[2:4])
        first, last = np.flatnonzero(density > 0)[[0, -1]]
        return float(points[max(first - 1, 0)]), float(points[: last + 2][-1])
    low, high = support(prior)
    if isinstance(op, pm.Truncated):
        lowest, highest = _range(_untruncated(prior), allowed)
        return max(low, lowest), min(high, highest)
    if type(op).__module__.endswith(("custom", "abc")) and prior.ndim == 0:
        # A CustomDist declares no range, so its density is tried beyond the usual ends.
        for ends in ((0.0, 1.0), (0.0, np.inf), allowed):
            if not np.isfinite(_densities(prior, _probes(*ends)[1])).any():
                return ends
    return low, high


def _probes(low: float, high: float) -> tuple[Any, Any]:
    """Points of every size, inside and outside a range."""
    steps = np.outer([-1, 1], np.logspace(-4, 3, 57)).ravel()
    points = np.concatenate([end + steps for end in (low, 0, high) if np.isfinite(end)])
    if np.isfinite(high - low):
        points = np.append(points, np.linspace(low, high, 100))
    return points[(low < points) & (points < high)], points[(points < low) | (points > high)]


def _densities(prior: Any, points: Any) -> Any:
    value = prior.type()
    with without_c():
        density = python_function([value], [pm.logp(_in_float64(prior), value)])
        return np.array([density(point)[0] for point in points])


def _in_float64(prior: Any) -> Any:
    """The same distribution with float64 arguments.

    PyMC 5 keeps small whole numbers as int8, in which the sum in Beta(39, 91) overflows.
    """
    if not _is_random(prior):
        return (
            pt.constant(np.asarray(prior.data, float), dtype="float64")
            if hasattr(prior, "data")
            else prior
        )
    op, inputs = prior.owner.op, prior.owner.inputs
    if isinstance(op, pm.Mixture):
        parts = [*map(_in_float64, inputs[2:])]
        return pm.Mixture.dist(inputs[1], parts if len(parts) > 1 else parts[0])
    if isinstance(op, pm.Truncated):
        return pm.Truncated.dist(_in_float64(_untruncated(prior)), *inputs[-2:])
    if not isinstance(op, RandomVariable):
        return prior
    if isinstance(op, pm.Interpolated):
        op = _InterpolatedRV()
    return op.make_node(*inputs[:2], *map(_in_float64, inputs[2:])).default_output()


class _InterpolatedRV(InterpolatedRV):
    """PyMC's density calls a SciPy object, which no sampler can compile."""


@_logprob.register(_InterpolatedRV)
def _interpolated(op: Any, values: Any, rng: Any, size: Any, *arguments: Any, **_: Any) -> Any:
    (value,), (points, density, _cumulative) = values, (part.ravel() for part in arguments)
    left = pt.ge(value[..., None], points[1:-1]).sum(axis=-1)
    share = (value - points[left]) / (points[left + 1] - points[left])
    height = (1 - share) * density[left] + share * density[left + 1]
    return pt.switch((share < 0) | (share > 1), -np.inf, pt.log(height))
