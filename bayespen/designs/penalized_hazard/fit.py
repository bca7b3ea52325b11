"""A fit with the design's own plots: the cross-validation score, and the kernel comparator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespen.arrays import Parameters
from bayespen.designs.penalized_hazard.kernel import smooth_nelson_aalen
from bayespen.nonparametric import RiskSets
from bayespen.results.axes import GREY, draw_curve, finish
from bayespen.results.fit import Fit
from bayespen.storable import storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The score plunges where the hazard is forced straight, which would flatten its peak in a plot.
_DEEPEST_SCORE = 15


@storable("penalized_hazard_fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PenalizedHazardFit(Fit):
    """A `Fit` that also has `plot("cross_validation")` and `plot("hazard", overlay="kernel")`.

    Attributes
    ----------
    cross_validation : DataFrame or None
        `kappa`, `degrees_of_freedom` and `score` at each value tried, if that is how κ was chosen.

    Examples
    --------
    >>> import bayespen as bp
    >>> fit = bp.PenalizedHazard(bp.simulate("mixture_hazard", random_seed=1).data).fit_reference()
    >>> fit.cross_validation.nlargest(1, "score")["degrees_of_freedom"].round(1).item()
    7.1
    """

    cross_validation: pd.DataFrame | None = None
    # What the kernel estimator needs: the risk sets, and how many onsets in them are midpoints.
    risk_sets: RiskSets | None = None
    interval_onsets: float = 0.0
    # The terms whose estimates ran off towards infinity.
    unbounded: tuple[str, ...] = ()

    def _arbitrary_moves(self) -> list[Parameters]:
        moves, covariates = super()._arbitrary_moves(), self.curves.covariates
        if not self.unbounded or covariates is None:
            return moves
        # Each goes further the way it was running, by 5 over its covariate's range.
        steps = 5 * np.sign(self.parameters["beta"]) / np.ptp(covariates.matrix(), axis=0)
        return moves + [{"beta": steps * np.isin(covariates.terms, t)} for t in self.unbounded]

    def _plot_kinds(self) -> dict[str, Callable[..., Any]]:
        return {**super()._plot_kinds(), "cross_validation": self._plot_score}

    def _overlays(self, kind: str) -> dict[str, Callable[..., Any]]:
        kernel = {"kernel": self._plot_kernel} if kind == "hazard" else {}
        return {**super()._overlays(kind), **kernel}

    def _plot_kernel(self, ax: "Axes") -> None:
        smooth_nelson_aalen(self.risk_sets, self.interval_onsets).plot(ax)

    def _plot_score(self, ax: "Axes", **style: Any) -> None:
        if self.cross_validation is None:
            raise ValueError(
                "This fit's kappa was not chosen by cross-validation. Use fit_reference() on a "
                "model with kappa=None."
            )
        kappa, score = self.cross_validation["kappa"], self.cross_validation["score"]
        draw_curve(ax, kappa, score, **style)
        chosen, freedom = self.diagnostics["kappa"], self.diagnostics["degrees_of_freedom"]
        label = f"Chosen: κ = {chosen:.3g}, {freedom:.1f} degrees of freedom"
        ax.plot(chosen, score.max(), "o", color=GREY, label=label)
        ax.set_xscale("log")
        depth = min(score.max() - score.min(), _DEEPEST_SCORE) + 0.1
        ax.set_ylim(score.max() - 1.05 * depth, score.max() + 0.2 * depth)
        finish(ax, "Smoothing parameter κ", "Cross-validation score")
