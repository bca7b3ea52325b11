"""A user's own PyMC distribution as a prior: checked, described, and added to a model."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import disconnected_grad
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable

from bayespen.inference.compat import (
    pm,
    python_function,
    support,
    without_c,
)
from bayespen.inference.pymc_model import flat, is_flat

_MOST_DESCRIBED = 10
_POINT_MASSES = (pm.Censored, pm.DiracDelta)
# The types in which PyTensor keeps a number that fits in them.
_NARROW = ("int8", "int16", "int32", "float16", "float32")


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
    lowest, highest = _range(_in_float64(prior), allowed)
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
    model, prior = pm.modelcontext(None), _in_float64(prior)
    lowest, highest = _range(prior, allowed)
    size, op = (len(model.coords[dims]),) if dims else (), prior.owner.op
    if is_flat(prior):
        rv = flat(label, dims=dims, positive=lowest == 0)
    elif isinstance(op, pm.SymbolicRandomVariable | pm.Interpolated) or _is_custom(prior):
        # PyMC's own transform may reach past where these have density, and NUTS then diverges.
        ends = [end if np.isfinite(end) else None for end in (lowest, highest)]
        start = np.full(size, _start(prior, lowest, highest))
        rv = pm.CustomDist(
            label,
            dist=lambda _: change_dist_size(prior, size),
            logp=partial(_log_density, prior),
            support_point=lambda *_: pt.constant(start, dtype="float64"),
            class_name=_name(op),
            dims=dims,
            default_transform=None if ends == [None, None] else Interval(*ends),
        )
    else:
        rv = model.register_rv(change_dist_size(prior, size), label, dims=dims and (dims,))
    rv.tag.support = lowest, highest
    return rv


def describe(prior: Any) -> str:
    """The distribution's name and arguments."""
    if not _is_random(prior):
        known = not any(map(_is_random, ancestors([prior])))
        values = np.ravel(python_function([], [_real(_widened(prior)) * 1.0])() if known else [])
        if not 0 < len(values) <= _MOST_DESCRIBED:
            return "…"
        text = ", ".join(f"{value:.3g}" for value in values)
        return text if len(values) == 1 else f"[{text}]"
    op, inputs = prior.owner.op, prior.owner.inputs
    if isinstance(op, pm.Truncated):
        return f"Truncated({', '.join(map(describe, [_untruncated(prior), *inputs[-2:]]))})"
    if isinstance(op, pm.Interpolated):
        return "Interpolated(from {:.3g} to {:.3g})".format(*support(prior))
    arguments = inputs[1:] if isinstance(op, pm.Mixture) else op.dist_params(prior.owner)
    if isinstance(op, pm.Gamma | pm.Exponential):
        # PyMC takes their rate, and keeps its inverse.
        arguments = [*arguments[:-1], 1 / _real(_widened(arguments[-1]))]
    return f"{_name(op)}({', '.join(map(describe, arguments))})"


def _name(op: Any) -> str:
    return str(getattr(op, "_print_name", (op.name,))[0])


def _is_custom(prior: Any) -> bool:
    return type(prior.owner.op).__module__.endswith(("custom", "abc"))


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
    if _is_custom(prior) and prior.ndim == 0:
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
        density = python_function([value], [_log_density(_in_float64(prior), value)])
        return np.array([density(point)[0] for point in points])


def _start(prior: Any, lowest: float = -np.inf, highest: float = np.inf) -> Any:
    """A point that has density, for each entry of the prior: PyMC's choice, if that will do."""
    with without_c():
        usual = python_function([], [_widened(support_point(prior) * np.float64(1))])()[0]
    fits = (lowest < usual) & (usual < highest) & np.isfinite(_densities(prior, [usual])[0])
    if fits.all():
        return usual
    inside = _probes(lowest, highest)[0]
    heights = _densities(prior, [np.full(usual.shape, point) for point in inside])
    return np.where(fits, usual, inside[np.nanargmax(heights, axis=0)])


def _log_density(prior: Any, value: Any) -> Any:
    """PyMC's log density in float64, with a gradient wherever it is finite."""
    op, inputs = prior.owner.op, prior.owner.inputs
    if isinstance(op, pm.Interpolated):
        # PyMC's density calls a SciPy object, which no sampler can compile.
        points, density = (part.ravel() for part in inputs[2:4])
        left = pt.ge(value[..., None], points[1:-1]).sum(axis=-1)
        share = (value - points[left]) / (points[left + 1] - points[left])
        height = (1 - share) * density[left] + share * density[left + 1]
        return pt.switch((share < 0) | (share > 1), -np.inf, pt.log(height))
    if isinstance(op, pm.Mixture):
        weights, *parts = inputs[1:]
        if len(parts) == 1:
            logs = _log_density_of_part(parts[0], value[..., None])
        else:
            logs = pt.stack([_log_density_of_part(part, value) for part in parts], axis=-1)
        # PyMC's own density refuses weights that are negative or do not add up to 1.
        sound = pt.isclose(weights.sum(), 1) & (weights >= 0).all()
        return pt.switch(sound, pt.logsumexp(pt.log(weights) + logs, axis=-1), -np.inf)
    if getattr(op, "inline_logprob", False):
        given = dict(zip(op.inner_inputs, inputs, strict=True))
        prior = _widened(op.inner_outputs[op.default_output], given)
    return _widened(pm.logp(prior, value, warn_rvs=False))


def _log_density_of_part(part: Any, value: Any) -> Any:
    """Outside its own range a part's gradient is NaN, which would spoil the whole mixture's."""
    inside = disconnected_grad(_log_density(part, value)) > -np.inf
    return pt.switch(inside, _log_density(part, pt.switch(inside, value, _start(part))), -np.inf)


def _in_float64(prior: Any) -> Any:
    """The same distribution with float64 arguments."""
    op, inputs = prior.owner.op, prior.owner.inputs
    if isinstance(op, pm.Mixture):
        parts = [*map(_in_float64, inputs[2:])]
        return pm.Mixture.dist(_widened(_real(inputs[1])), parts if len(parts) > 1 else parts[0])
    if isinstance(op, pm.Truncated):
        return pm.Truncated.dist(_in_float64(_untruncated(prior)), *map(_real, inputs[-2:]))
    if isinstance(op, pm.SymbolicRandomVariable) and not _is_custom(prior):
        arguments = (_real(_widened(argument)) for argument in op.dist_params(prior.owner))
        return op.rebuild_rv(*arguments, size=op.size_param(prior.owner))
    return _widened(prior)


def _widened(result: Any, given: dict[Any, Any] | None = None) -> Any:
    """The same expression with its arithmetic in float64, and any inputs `given` other values.

    PyTensor keeps small whole numbers as int8, in which 39 + 91 and 25² overflow.
    """
    new = {item: _widened(value) for item, value in (given or {}).items()}
    for node in toposort([result]):
        op, inputs = node.op, [new.get(item, item) for item in node.inputs]
        if isinstance(op, RandomVariable):
            inputs[2:] = map(_real, inputs[2:])
        elif isinstance(op, Elemwise) and node.outputs[0].dtype in (*_NARROW, "float64"):
            inputs = [*map(_real, inputs)]
        elif not isinstance(op, Elemwise | DimShuffle | CheckAndRaise):
            # Indices must stay whole, and some operations are built for their inputs' types.
            fixed = isinstance(op, OpFromGraph) or hasattr(op, "dtype")
            for at, old in enumerate(node.inputs):
                if inputs[at] is not old and (fixed or "int" in getattr(old, "dtype", "")):
                    inputs[at] = inputs[at].astype(old.dtype) if hasattr(old, "dtype") else old
        if given or any(item is not old for item, old in zip(inputs, node.inputs, strict=True)):
            new |= zip(node.outputs, op.make_node(*inputs).outputs, strict=True)
    return new.get(result, result)


def _real(number: Any) -> Any:
    if getattr(number, "dtype", None) not in _NARROW:
        return number
    if hasattr(number, "data"):
        return pt.constant(np.asarray(number.data, float), dtype="float64")
    return number.astype("float64")
