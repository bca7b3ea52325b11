"""`CaseControlFamily`: the kernel estimator of Zucker and Gorfine 2019."""

from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayespen.arrays import Floats
from bayespen.data.table.columns import Codes, Columns, NaValues, role
from bayespen.data.table.roles import describe_roles
from bayespen.designs.case_control_family.curves import KernelCurves
from bayespen.designs.case_control_family.families import ROLES, read_families
from bayespen.designs.case_control_family.fit import (
    FamilyFit,
    followed_relatives,
    naive_survival,
)
from bayespen.designs.case_control_family.methods import kernel_methods
from bayespen.errors import DataError, check_choice, warn
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.inference.graph import Graph, Units
from bayespen.inference.information import warn_of_heavy_weights
from bayespen.inference.model import Model
from bayespen.inference.priors import Prior, PriorChoice, Priors
from bayespen.results.support import Support
from bayespen.results.uncertainty import Posterior, Uncertainty

# The search is random. A fixed seed makes every method choose the same bandwidth for the same data.
_SEARCH_SEED = 0
# NUTS keeps a weight for each family and draw: 640 MB at this size.
MAX_SAMPLED_FAMILIES = 20_000
# Intervals at one bandwidth are checked against this many draws at others. If those are more than
# this many times as wide, the intervals miss the truth too often.
_CHECKED_DRAWS, _WIDER = 200, 1.3
# The curve runs to the oldest proband if every group is followed to this share of that age.
_NEARLY_OLDEST = 0.95


class CaseControlFamily(Model[FamilyFit]):
    """The population's risk from the relatives of cases and controls, with no model for families.

    This is the local linear estimator of Zucker and Gorfine 2019. It estimates the risk of those
    who are unaffected before the youngest proband's age, up to the oldest proband's. Its PyMC form
    is the Bayesian bootstrap over families. `CaseControlFrailty` is far more precise, if one of
    its laws holds. The data say little about the bandwidth, so unless it is given, `sample`
    lets it vary between the draws.

    Parameters
    ----------
    data
        One row for each relative. Probands have no row of their own.
    family
        The column that identifies the proband's family.
    proband_age
        The column with a case's age at onset, or a control's age when sampled.
    proband_affected
        The column that is 1 for a case and 0 for a control.
    age
        The column with the relative's age at onset, or last age known to be unaffected.
    affected
        The column that is 1 for a relative with an onset, and otherwise 0.
    bandwidth
        The kernel's half-width, as a share of the probands ranked by age: above 0 and at most 1.
        By default the paper's bootstrap search chooses it.
    bounds
        Keep the estimate between the Kaplan-Meier curves of the controls' and the cases'
        relatives. This assumes that relatives and probands share one distribution of onset.
    monotone
        Report the nearest curve that never falls. The published estimate can fall.
    weights
        The column of the relatives' sampling weights. Intervals allow for them.
    missing
        "raise", or "drop" to leave out rows that lack a value, with a warning.
    na_values
        Codes that mean missing, such as ``[999, -9]``, or a dict of them by column.
    codes
        What a column's values mean, such as ``{"affected": {1: 0, 2: 1}}``.

    Examples
    --------
    >>> import bayespen as bp
    >>> study = bp.simulate("case_control_family", random_seed=1)
    >>> fit = bp.CaseControlFamily(study.data, bandwidth=0.5).fit_reference(random_seed=1)
    >>> fit.risk(80).set_index("conditional_on")["estimate"].round(2).to_dict()
    {'unaffected before 11': 0.48}
    """

    _fit_class = FamilyFit

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        family: str = role("family"),
        proband_age: str = role("proband_age"),
        proband_affected: str = role("proband_affected"),
        age: str = role("age"),
        affected: str = role("affected"),
        bandwidth: float | None = None,
        bounds: bool = True,
        monotone: bool = False,
        weights: str | None = None,
        missing: Literal["raise", "drop"] = "raise",
        na_values: NaValues = (),
        codes: Codes = None,
    ) -> None:
        is_number = isinstance(bandwidth, Real) and not isinstance(bandwidth, bool)
        if bandwidth is not None and not (is_number and 0 < bandwidth <= 1):
            raise ValueError(
                f"bandwidth must be above 0 and at most 1, or None to search, not {bandwidth!r}. "
                "It is a share of the probands, not a number of years."
            )
        from bayespen.designs.case_control_family.reference import Estimator  # It loads Numba.

        check_choice("bounds", bounds, (True, False))
        check_choice("monotone", monotone, (True, False))
        named = (family, proband_age, proband_affected, age, affected, weights)
        roles = dict(zip(ROLES, named, strict=True))
        columns = Columns(data, roles, missing=missing, na_values=na_values, codes=codes)
        self._families = read_families(columns)
        self._check_contrast(columns)
        self._columns, self._overview = columns.used, columns.overview()
        self._fixed_bandwidth = None if bandwidth is None else float(bandwidth)
        self._estimator = Estimator.of(self._families, bool(bounds), bool(monotone))

    def _check_contrast(self, columns: Columns) -> None:
        """The estimator divides a trend among controls by a difference from cases."""
        families, other = self._families, "CaseControlFrailty can fit such data."
        if np.ptp(families.proband_age[~families.is_case]) == 0:
            raise DataError(
                f"column {columns.column('proband_age')!r} has one value for all controls, but the "
                f"kernel estimator needs a trend with the controls' age. {other}"
            )
        if families.is_case[families.family[families.affected]].all():
            raise DataError(
                f"column {columns.column('affected')!r} shows no onsets among the controls' "
                f"relatives, from which the kernel estimator takes the risk. {other}"
            )
        if (width := families.onset_group_width) > 1:
            warn(
                f"The onset ages are heavily tied, in groups of {width:g}. The kernel estimator "
                "takes ages as exact, so its risks can be several points off. Use "
                "CaseControlFrailty, with age_rounding or with each age the middle of its group."
            )

    def fit_reference(
        self,
        bootstrap: int = 100,
        *,
        resampling: Literal["resample", "exponential"] = "resample",
        repeat_search: bool = True,
        random_seed: Any = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> FamilyFit:
        """The published estimate, with percentile intervals from a bootstrap over families.

        Parameters
        ----------
        bootstrap
            The number of replicates: the paper's 100, more for steadier limits, or 0 for none.
        resampling
            "resample" draws families within cases and within controls. "exponential" gives them
            random weights, which draws directly from the posterior that `sample` explores.
        repeat_search
            Search for the bandwidth again in each replicate, as the paper does. Without it the
            bootstrap is over 100 times faster. "exponential" then lets the bandwidth vary as
            `sample` does; "resample" keeps it, and its bands are too narrow. A bandwidth that was
            given is always kept.
        random_seed
            Makes the replicates repeatable. The estimate and its bandwidth do not depend on it.
        n_jobs
            The number of processes, or -1 for one a core.
        progressbar
            Show progress.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.CaseControlFamily(bp.simulate("case_control_family", random_seed=1).data)
        >>> fit = model.fit_reference(repeat_search=False, random_seed=1, progressbar=False)
        >>> fit.diagnostics["bandwidth"], round(fit.risk(80)["estimate"].item(), 2)
        (0.45, 0.49)
        """
        bootstrapping = Bootstrapping(bootstrap, random_seed, n_jobs, progressbar)
        check_choice("resampling", resampling, ("resample", "exponential"))
        check_choice("repeat_search", repeat_search, (True, False))
        if not bootstrap and (resampling != "resample" or not repeat_search):
            warn("With bootstrap=0, resampling and repeat_search are ignored.")
        uncertainty = Uncertainty()
        if bootstrap:
            bandwidth: Any = self._bandwidth
            if not self._fixed_bandwidth and (repeat_search or resampling == "exponential"):
                bandwidth = "searched" if repeat_search else "drawn"
            refit = partial(self._estimator.replicate, bandwidth, resampling)
            scheme = "resamples" if resampling == "resample" else "exponential weightings"
            uncertainty = bootstrapping.run(
                refit, f"{scheme} of families", self._families.family_weight
            )
        parameters = {"risk": self._estimator.risk(self._bandwidth)}
        # The estimator is in closed form, so there is nothing to iterate.
        return self._fit("reference", parameters, uncertainty, {"converged": True, "iterations": 0})

    def weighted_risk(self, log_weight: Any, bandwidth: Any = None) -> pd.DataFrame:
        """The curves for your own draws of `log_weight`, the variable in `to_pymc`'s model.

        Parameters
        ----------
        log_weight
            An array whose last axis runs over the model's coordinate `family`.
        bandwidth
            One for each draw, as in a posterior's `idata`. By default all have the model's own.

        Returns
        -------
        DataFrame
            The risk in each draw (rows) at each proband age (columns).

        Examples
        --------
        >>> import bayespen as bp, numpy as np
        >>> study = bp.simulate("case_control_family", cases=100, random_seed=1)
        >>> model = bp.CaseControlFamily(study.data, bandwidth=0.5)
        >>> model.weighted_risk([np.zeros(200), np.arange(200) % 2])[80].round(2).tolist()
        [0.18, 0.19]
        """
        logs, count = np.atleast_2d(np.asarray(log_weight, dtype=float)), len(self._families.labels)
        if logs.shape[-1] != count or not np.all(np.abs(logs) < 300):
            raise ValueError(
                f"log_weight must hold a number between -300 and 300 for each of the {count:,} "
                f"families along its last axis; its shape is {logs.shape}."
            )
        widths = np.asarray(self._bandwidth if bandwidth is None else bandwidth, dtype=float)
        if widths.shape not in ((), logs.shape[:-1]) or not np.all((widths > 0) & (widths <= 1)):
            raise ValueError("bandwidth must be above 0 and at most 1, for each draw or for all.")
        widths = np.broadcast_to(widths, logs.shape[:-1]).ravel()
        risks = self._estimator.risks(widths, logs.reshape(-1, count))
        table = pd.DataFrame(
            risks, columns=pd.Index(self._estimator.cells.proband_ages, name="age")
        )
        table.attrs["conditional_on"] = self._condition
        return table

    @cached_property
    def _search(self) -> dict[float, float]:
        return self._estimator.search(np.random.default_rng(_SEARCH_SEED))

    @property
    def _bandwidth(self) -> float:
        return self._fixed_bandwidth or min(self._search, key=self._search.__getitem__)

    @property
    def _condition(self) -> str:
        return f"unaffected before {self._families.proband_age.min():g}"

    @cached_property
    def _curves(self) -> KernelCurves:
        cells = self._estimator.cells
        # The trend among the controls gives the hazard, and the relatives' curves its bounds.
        ends = [cells.families.proband_age[~cells.families.is_case].max()]
        ends += [part.last for part in self._support.parts if self._estimator.bounds]
        oldest = cells.proband_ages[-1]
        last = oldest if min(ends) >= _NEARLY_OLDEST * oldest else min(ends)
        return KernelCurves(
            first_age=float(cells.proband_ages[0]),
            last_age=float(last),
            conditional_on=self._condition,
            proband_ages=cells.proband_ages,
            onset_ages=cells.onset_ages,
            last_relative_age=float(self._families.age.max()),
            conditional_survival=self._estimator.conditional_survival(self._bandwidth),
        )

    def _bandwidths(self, draws: int) -> Floats:
        if self._fixed_bandwidth or draws == 1:
            return np.full(draws, self._bandwidth)
        return self._estimator.spread_bandwidths(draws)

    def _risks(self, log_weights: Floats) -> Floats:
        return self._estimator.risks(self._bandwidths(len(log_weights)), log_weights)

    @cached_property
    def _support(self) -> Support:
        return followed_relatives(self._estimator.cells.families).without("all")

    def _describe(self) -> dict[str, str]:
        estimator = self._estimator
        lines = self._families.describe() | {
            "columns": describe_roles(self._columns),
            "risk": f"conditional on being {self._condition}, the youngest proband's age",
            "bandwidth": f"{self._fixed_bandwidth or 'chosen by a bootstrap search'}",
            "bounds": "the relatives' Kaplan-Meier curves" if estimator.bounds else "none",
            "monotone": "yes" if estimator.monotone else "no",
        }
        if estimator.cells.grid:
            lines["age grid"] = f"ages are rounded up to multiples of {estimator.cells.grid:g}"
        return lines

    def _methods(self, method: str) -> str:
        options = not self._fixed_bandwidth, self._estimator.bounds, self._estimator.monotone
        return kernel_methods(self._families, self._bandwidth, *options, method)

    @property
    def _likelihood_kind(self) -> str:
        return ""

    def _default_priors(self) -> dict[str, Prior]:
        return {}

    def _build(self, choice: PriorChoice, base: str) -> tuple[Graph, Priors]:
        if base == "default" and len(self._families.labels) > MAX_SAMPLED_FAMILIES:
            raise ValueError(
                f"NUTS would keep a weight for each of {len(self._families.labels):,} families, "
                f"and the limit is {MAX_SAMPLED_FAMILIES:,}. Draw from the same posterior directly "
                'with fit_reference(bootstrap=1000, resampling="exponential", repeat_search=False).'
            )
        return super()._build(choice, base)

    def _graph(self, priors: Priors) -> Graph:
        from bayespen.designs.case_control_family.graph import bootstrap_graph

        return bootstrap_graph(self._families)

    def _check_weights(self, units: Units | None, uncertainty: Uncertainty) -> None:
        warn_of_heavy_weights(self._families.outcomes(), "families", uncertainty)

    def _finish(self, fit: FamilyFit) -> FamilyFit:
        parameters = fit.parameters
        if "log_weight" in parameters:
            parameters = {"risk": self._risks(parameters["log_weight"][None])[0]}
        diagnostics = fit.diagnostics | {"bandwidth": self._bandwidth}
        diagnostics |= self._estimator.diagnose(self._bandwidth)
        risk = parameters["risk"]
        if risk.min() < -0.01:
            warn(
                f"The estimated risk falls to {risk.min():.3g}, which no risk can. The data say "
                "little at this bandwidth: use bounds=True, a wider bandwidth or monotone=True."
            )
        search, families = None, self._estimator.cells.families
        if self._fixed_bandwidth is None:
            rows = sorted(self._search.items())
            search = pd.DataFrame(rows, columns=["bandwidth", "mean_squared_error"])
        return replace(
            fit,
            parameters=parameters,
            diagnostics=diagnostics,
            naive_curves=naive_survival(families, families.proband_age.min()),
            median_proband_age=families.median_proband_age,
            bandwidth_search=search,
        )

    def _warn_if_bandwidth_matters(self, logs: Floats, risks: Floats) -> None:
        others = self._estimator.risks(self._estimator.spread_bandwidths(len(logs)), logs)
        wider, spread = others.std(axis=0).sum(), risks.std(axis=0).sum()
        if wider > _WIDER * spread:
            warn(
                f"These intervals take the bandwidth of {self._bandwidth:g} as right, and may be "
                f"too narrow: allowing for others makes them {wider / spread:.1f} times as wide. "
                "Leave bandwidth out, and sample() does that."
            )

    def _posterior(
        self, graph: Graph, chains: Any, pointwise: bool | None
    ) -> tuple[Posterior, dict[str, Any]]:
        """The PyMC model draws the families' weights, and a fit holds the risks that they give."""
        from bayespen.inference.draws import labelled
        from bayespen.inference.posterior import diagnose, watched_curves

        logs = chains.variables["log_weight"]
        risks = self._risks(logs)
        draws = labelled(graph.model, chains.variables, chains.shape[0])
        draws = draws.assign_coords(age=self._estimator.cells.proband_ages)
        draws["risk"] = (("chain", "draw", "age"), risks.reshape(*chains.shape, -1))
        draws["risk"].attrs["conditional_on"] = self._condition
        if self._fixed_bandwidth:
            self._warn_if_bandwidth_matters(logs[:_CHECKED_DRAWS], risks[:_CHECKED_DRAWS])
        else:
            widths = self._bandwidths(len(risks)).reshape(chains.shape)
            draws["bandwidth"] = (("chain", "draw"), widths)
        posterior = Posterior({"posterior": draws, "sample_stats": chains.statistics}, ("risk",))
        return posterior, diagnose(chains, watched_curves(self._curves, posterior.draws))
