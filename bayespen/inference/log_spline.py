"""Smoothness priors for spline coefficients, in a form that NUTS samples at any study size.

An M-spline hazard has weights `rate * basis.widths * exp(c)`. The log rates c are a line in age
plus a smooth deviation, whose typical size is the parameter `scale`. Under flat priors the line
is free and `scale` is fixed at `FIXED_SCALE`: a mild penalty that keeps the maximum finite at
ages without onsets. Reference solvers subtract the same `c @ penalty(basis) @ c / 2`.
"""

from typing import Any

import numpy as np

from bayespen.arrays import Floats
from bayespen.inference.graph import dimension
from bayespen.inference.priors import Gamma, HalfNormal, Normal, Prior, Priors
from bayespen.splines import SplineBasis

FIXED_SCALE = 3.0
_MANY_ONSETS = 500
_SCALE = "typical departure of the log hazard from a line"

# Ages without onsets bound the log hazard only from above, and more sharply as the scale grows. The
# long tail of a half-normal prior then makes NUTS diverge, so this prior has a short one.
SCALE_FROM_BIRTH = Gamma(8, 10, about=_SCALE)
# The power is 0 for a Gompertz hazard, and the shape minus 1 for a Weibull. Without this term the
# prior would overstate the risk at young ages wherever the hazard rises like a power of age.
POWER = Normal(3, 3, about="power of age by which the hazard rises from birth")


def default_priors(name: str) -> dict[str, Prior]:
    """The priors that `log_rates` uses."""
    return {
        f"{name}_level": Normal(
            0, 2.5, about="log hazard at the mean onset age, over the crude rate"
        ),
        f"{name}_slope": Normal(0, 2, about="change in log hazard per SD of the onset ages"),
        f"{name}_scale": HalfNormal(1, about=_SCALE),
    }


def penalized_directions(basis: SplineBasis) -> Floats:
    """The roughness matrix's eigenvectors, other than lines, scaled to prior SDs.

    With standard normal weights they give a curve whose variance averages 1 over the ages.
    """
    values, axes = np.linalg.eigh(basis.roughness() * np.outer(basis.widths, basis.widths))
    directions = axes[:, 2:] / np.sqrt(values[2:])
    curves = basis.b_splines(np.linspace(basis.knots[0], basis.knots[-1], 101))
    # Make the curves orthogonal to straight lines over all ages, and not only at the knots.
    line = np.column_stack([np.ones(basis.size), basis.centres])
    directions -= line @ np.linalg.lstsq(curves @ line, curves @ directions)[0]
    return directions / np.sqrt(((curves @ directions) ** 2).sum(axis=1).mean())


def penalty(basis: SplineBasis) -> Floats:
    """The precision of the log rates under flat priors."""
    line = np.column_stack([np.ones(basis.size), basis.centres])
    weights = np.linalg.inv(np.hstack([line, penalized_directions(basis)]))[2:] / FIXED_SCALE
    return weights.T @ weights


def log_rates(
    name: str,
    basis: SplineBasis,
    priors: Priors,
    onsets: Floats,
    level: bool = True,
    power: bool = False,
    slope_at_onsets: bool = False,
) -> Any:
    """Add the log rates' variables to the open model, and return the log rates.

    `onsets` are rough onset ages inside the knots. Without `level` the hazard's height is left
    to the caller, and the prior of that name is not used. With `power`, a basis that starts at
    birth also gets a term in log age, which flat priors leave out.

    With `slope_at_onsets` the line is the one that best fits the curve at the onsets, and not over
    all ages. Curvature at ages without onsets then leaves the line alone. Otherwise the line must
    offset it, along a curved ridge that makes NUTS diverge once the onsets are very many. A
    basis from birth has decades without onsets, so with `power` and many onsets this is implied.
    """
    import pymc as pm

    spread = max(float(np.std(onsets)), (basis.knots[-1] - basis.knots[0]) / 20)
    line = np.column_stack([np.ones(basis.size), (basis.centres - np.mean(onsets)) / spread])
    rates = priors.variable(f"{name}_slope") * pm.Data(f"{name}_ages", line[:, 1])
    if level:
        rates += priors.variable(f"{name}_level")
    fixed = priors.is_flat(f"{name}_scale")
    scale = FIXED_SCALE if fixed else priors.variable(f"{name}_scale")
    ages, counts = np.unique(onsets, return_counts=True)
    design = basis.b_splines(ages) * np.sqrt(counts)[:, None]
    if power and not priors.is_flat(f"{name}_power"):
        logs = less_line(np.log(np.maximum(basis.centres, basis.centres[1] / 2)), line, design)
        rates += priors.variable(f"{name}_power") * pm.Data(f"{name}_log_ages", logs)
    directions = penalized_directions(basis)
    if slope_at_onsets or (power and len(onsets) >= _MANY_ONSETS):
        directions = less_line(directions, line, design)
    return rates + deviation(name, directions, scale, design, line)


def less_line(directions: Floats, line: Floats, design: Floats) -> Floats:
    """What no line can draw of `directions` at the onsets, so the line keeps its meaning."""
    ridge = np.vstack([design, 1e-3 * np.eye(len(line))])
    return directions - line @ np.linalg.lstsq(ridge @ line, ridge @ directions)[0]


def deviation(name: str, directions: Floats, scale: Any, design: Floats, free: Floats) -> Any:
    """`scale * directions @ z` for standard normal z, written so that it has no funnel.

    `design.T @ design` is roughly the data's information on the coefficients, of which the columns
    of `free` take their share. Each sampled variable is divided by its rough posterior SD given
    `scale`. It so acts as non-centred where the data are weak and as centred where they are
    strong. The prior is the same whatever `design` is.
    """
    import pymc as pm
    import pytensor.tensor as pt

    left = design @ directions
    left -= design @ free @ np.linalg.lstsq(design @ free, left)[0]
    information, axes = np.linalg.eigh(left.T @ left)
    # An eigenvector's sign is arbitrary, and a seed should give the same draws everywhere.
    turned = directions @ axes
    turned *= np.sign(turned[np.abs(turned).argmax(axis=0), np.arange(len(axes))])
    dims = dimension(f"{name}_direction", np.arange(len(axes)))
    gain = pt.sqrt(1 + scale**2 * pm.Data(f"{name}_information", np.maximum(information, 0)))
    weights = pm.Normal(f"{name}_deviation", 0, gain, dims=dims)
    return pm.Data(f"{name}_directions", turned) @ (weights * scale / gain)
