"""Choose the spline of the hazard ratio by BIC (Lee 2017, Table S4)."""

import itertools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayespen.designs.kin_cohort.reference import MaximumLikelihood
from bayespen.designs.kin_cohort.relatives import Relatives
from bayespen.errors import warn
from bayespen.hazard.options import HazardOptions


def bic_table(
    relatives: Relatives,
    options: HazardOptions,
    has_frailty: bool,
    interior_knots: Iterable[int],
    degrees: Iterable[int],
) -> pd.DataFrame:
    """One row per candidate, best first. The baseline is the same in all, and is not counted."""
    candidates = [replace(options, hazard_ratio="constant", interior_knots=None, degree=3)]
    candidates += [
        replace(options, hazard_ratio="spline", interior_knots=count, degree=degree)
        for degree, count in itertools.product(degrees, list(interior_knots))
    ]
    rows = []
    for candidate in candidates:
        solver = MaximumLikelihood(relatives.mixture(candidate), has_frailty)
        optimum, likelihood = solver.solve(), solver.mixture.likelihood
        ratio = solver.mixture.hazard.curves.ratio
        rows.append(
            {
                "hazard_ratio": candidate.hazard_ratio,
                "degree": ratio.basis.degree if ratio else 0,
                "interior_knots": len(ratio.basis.knots) - 2 if ratio else 0,
                "parameters": len(likelihood.start) - likelihood.baseline.size,
                "log_likelihood": solver.diagnostics(optimum)["log_likelihood"],
                "converged": bool(optimum.converged),
            }
        )
    table = pd.DataFrame(rows)
    if not table["converged"].all():
        warn("Some candidates did not converge, so their BIC may be too high; see 'converged'.")
    bic = table["parameters"] * np.log(relatives.people.n_people) - 2 * table["log_likelihood"]
    table = table.assign(bic=bic, bic_diff=bic - bic.min())
    return table.sort_values("bic", kind="stable", ignore_index=True)
