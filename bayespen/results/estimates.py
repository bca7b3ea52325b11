"""Parameters and their uncertainty, as tables of curves and terms."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.data.formulas.covariates import Covariates, Stratum
from bayespen.data.table.frames import as_dataframe, is_table
from bayespen.errors import check_fraction, listing, merging_warnings, warn, working
from bayespen.results import pooling, runaways, tables
from bayespen.results.curves import Curves, Kind
from bayespen.results.deaths import Deaths, FittedDeaths
from bayespen.results.idata import idata_of
from bayespen.results.maximum import Maximum
from bayespen.results.pooling import At, Block, By
from bayespen.results.spread import Spread
from bayespen.results.support import (
    Followed,
    Support,
    limits_collapse,
    limits_from_counts,
    warn_about_late_entry,
)
from bayespen.results.uncertainty import Bootstrap, Posterior, Quantity, Uncertainty, one_draw

Over: TypeAlias = pd.DataFrame | str | None

# (parameters, ages, group, profiles, weights) -> (draws, ages), as `Curves.mean_risk`.
MeanCurve = Callable[..., Floats]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates:
    """What a fit holds, and its tables. Plots, files and reports read this, and never `Fit`."""

    # The default heading of a report.
    _title: ClassVar[str] = "Risk of disease by age"

    method: str
    diagnostics: dict[str, Any]
    notes: tuple[str, ...] = ()
    # The model's class, and the lines that printing it shows.
    model_name: str
    description: dict[str, str] = field(default_factory=dict)
    curves: Curves
    parameters: Parameters
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    # Fits can be compared only if they agree in both of these.
    likelihood_kind: str = ""
    data_digest: str = ""
    # What the comparison of maximum-likelihood fits needs.
    maximum: Maximum | None = None
    # Deaths without onset, where the data record them.
    deaths: Deaths | FittedDeaths | None = None
    # Who was followed in each group. Without it, every group has the ages of the whole sample.
    support: Support = field(default_factory=Support)
    # For the report: the design's sentences of a methods section, the counts of `model.check()`
    # under their titles, and the versions that made the fit.
    methods: str = ""
    data_check: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)

    def risk(
        self,
        ages: ArrayLike,
        by: By = None,
        at: At = None,
        ci_prob: float = 0.95,
        simultaneous: bool = False,
        *,
        over: Over = None,
        new_levels: bool = False,
    ) -> pd.DataFrame:
        """The risk of onset by each age.

        Parameters
        ----------
        ages
            An age outside the follow-up of a curve's own group gives NaN and a warning.
        by
            Covariates that get one curve per level.
        at
            Covariates to fix, such as ``{"sex": "F"}``. A list gives a curve for each value.
        ci_prob
            The probability inside the equal-tailed limits.
        simultaneous
            Make each curve's limits hold at all of `ages` at once.
        over
            A population over whose rows the remaining covariates are averaged, as risks. The
            default is the whole sample.
        new_levels
            For a pooled term, add a level that the study did not see, or allow one in `at`. Its
            interval holds the risk of the next such level.

        Returns
        -------
        DataFrame
            `group`, any `by` columns, `age`, `estimate`, `se`, `lower`, `upper`, `conditional_on`.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, formula="carrier + sex")
        >>> table = model.fit_reference(bootstrap=0).risk(80, by="sex")
        >>> table[["group", "sex", "estimate"]].round(2)
                group sex  estimate
        0     carrier   F      0.19
        1     carrier   M      0.21
        2  noncarrier   F      0.11
        3  noncarrier   M      0.12
        """
        curve = self.curves.mean_risk
        return self._table(
            curve, "probability", ages, by, at, ci_prob, simultaneous, over, new_levels=new_levels
        )

    def cumulative_hazard(
        self,
        ages: ArrayLike,
        by: By = None,
        at: At = None,
        ci_prob: float = 0.95,
        simultaneous: bool = False,
        *,
        over: Over = None,
        new_levels: bool = False,
    ) -> pd.DataFrame:
        """−log(1 − risk), with the arguments and columns of `risk`.

        Examples
        --------
        >>> import bayespen as bp
        >>> fit = bp.KinCohort(bp.simulate(random_seed=1).data).fit_reference(bootstrap=0)
        >>> fit.cumulative_hazard(80)["estimate"].round(2).tolist()
        [0.22, 0.12]
        """

        def curve(*arguments: Any, **keywords: Any) -> Floats:
            with np.errstate(divide="ignore"):
                return -np.log1p(-self.curves.mean_risk(*arguments, **keywords))

        return self._table(
            curve, "rate", ages, by, at, ci_prob, simultaneous, over, new_levels=new_levels
        )

    def hazard(
        self,
        ages: ArrayLike,
        by: By = None,
        at: At = None,
        ci_prob: float = 0.95,
        simultaneous: bool = False,
        *,
        over: Over = None,
        new_levels: bool = False,
    ) -> pd.DataFrame:
        """The rate of onset among the unaffected, with the arguments and columns of `risk`.

        It is the hazard of the curve that `risk` reports. Only smooth models have one.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, baseline="weibull")
        >>> model.fit_reference(bootstrap=0).hazard(70)["estimate"].round(4).tolist()
        [0.008, 0.0042]
        """
        curve = self.curves.mean_hazard
        return self._table(
            curve,
            "rate",
            ages,
            by,
            at,
            ci_prob,
            simultaneous,
            over,
            "hazard",
            new_levels=new_levels,
        )

    def hazard_ratio(
        self,
        ages: ArrayLike,
        by: By = None,
        at: At = None,
        ci_prob: float = 0.95,
        simultaneous: bool = False,
        *,
        over: Over = None,
        new_levels: bool = False,
    ) -> pd.DataFrame:
        """Carriers' hazard over that of non-carriers with the same covariates, laid out as `risk`.

        Where the ratio depends on covariates that are not fixed, this is its geometric mean.

        Examples
        --------
        >>> import bayespen as bp
        >>> fit = bp.KinCohort(bp.simulate(random_seed=1).data).fit_reference(bootstrap=0)
        >>> fit.hazard_ratio(70)["estimate"].round(1).tolist()
        [1.4]
        """
        curve = self.curves.mean_hazard_ratio
        groups = self.curves.compared_groups or self.curves.groups
        return self._table(
            curve,
            "ratio",
            ages,
            by,
            at,
            ci_prob,
            simultaneous,
            over,
            "hazard_ratio",
            groups,
            new_levels,
        )

    def summary(self, ci_prob: float = 0.95) -> pd.DataFrame:
        """The model's terms: `estimate`, `se`, `lower`, `upper`, their `scale`, and as a `ratio`.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, formula="carrier * sex")
        >>> model.fit_reference(bootstrap=0).summary()["ratio"].round(1).to_dict()
        {'carrier': 1.7, 'sex[T.M]': 1.0, 'carrier:sex[T.M]': 1.2}
        """
        check_fraction("ci_prob", ci_prob)
        terms = self.curves.terms(one_draw(self.parameters))
        rows = np.empty((len(terms), len(tables.STATISTICS)))
        for kind in {term.kind for term in terms}:
            chosen = np.array([term.kind == kind for term in terms])
            rows[chosen] = tables.statistics(self._term_spread(chosen, None, kind), ci_prob)
        index = pd.Index([term.name for term in terms], name="term")
        table = pd.DataFrame(rows, index=index, columns=tables.STATISTICS)
        table["scale"] = [term.scale for term in terms]
        return self._labelled(tables.with_ratios(table, [term.is_log_ratio for term in terms]))

    def contrast(
        self, contrasts: str | Mapping[str, str | Mapping[str, float]], ci_prob: float = 0.95
    ) -> pd.DataFrame:
        """Sums and differences of the summary's terms, with intervals (Lee 2017, Table 3).

        Parameters
        ----------
        contrasts
            One contrast, or several by name. Each is a text such as
            ``"carrier + carrier:sex[T.M]"``, or a mapping from terms to weights.
        ci_prob
            The probability inside the equal-tailed limits.

        Returns
        -------
        DataFrame
            The columns of `summary`, and `tail_prob`: twice the share of draws on the far side
            of zero. For a bootstrap that is a two-sided p-value.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.KinCohort(bp.simulate(random_seed=1).data, formula="carrier * sex")
        >>> fit = model.fit_reference(bootstrap=0)
        >>> fit.contrast({"in men": "carrier + carrier:sex[T.M]"})["ratio"].round(1).to_dict()
        {'in men': 2.1}
        """
        check_fraction("ci_prob", ci_prob)
        named = {contrasts: contrasts} if isinstance(contrasts, str) else contrasts
        terms = self.curves.terms(one_draw(self.parameters))
        names = [term.name for term in terms]
        parts, is_log_ratio = [], []
        for name, contrast in named.items():
            weights = tables.contrast_weights(contrast, names)
            used = [term for term, weight in zip(terms, weights, strict=True) if weight]
            if len({term.scale for term in used}) > 1:
                raise ValueError(f"The terms of {name!r} are on different scales; see summary().")
            spread = self._term_spread(weights != 0, weights[weights != 0, None], "real")
            draws = spread.draws()[: 0 if np.isnan(spread.estimate[0]) else None]
            far_side = min((draws <= 0).sum(), (draws >= 0).sum())
            tail_prob = min(1, 2 * (far_side + 1) / (len(draws) + 1)) if len(draws) else np.nan
            parts.append([*tables.statistics(spread, ci_prob)[0], used[0].scale, tail_prob])
            is_log_ratio.append(used[0].is_log_ratio)
        index = pd.Index(list(named), name="term")
        table = pd.DataFrame(parts, index=index, columns=[*tables.STATISTICS, "scale", "tail_prob"])
        return self._labelled(tables.with_ratios(table, is_log_ratio))

    @cached_property
    def idata(self) -> Any:
        """ArviZ's container, with `risk` and `hazard_ratio` at round ages; None if not sampled."""
        if not isinstance(self.uncertainty, Posterior):
            return None
        return idata_of(self.uncertainty, self.curves, self.support)

    def _parts(self) -> "Mapping[str, Estimates]":
        """The fit of each disease, by name. One that is alone has no name."""
        return {"": self}

    def _risk_of(
        self, group: str, age: float, by: str, at: At, ci_prob: float, over: Over, new_levels: bool
    ) -> pd.DataFrame:
        """`risk` for one group alone."""
        curve = self.curves.mean_risk
        return self._table(
            curve, "probability", age, by, at, ci_prob, False, over, "risk", [group], new_levels
        )

    def _diseases_shown(self, kind: str, at: At) -> list[str]:
        """The `_parts` that have this kind of curve, among people with the covariates `at`."""
        return list(self._parts())

    def _own_results(self, ci_prob: float) -> dict[str, pd.DataFrame] | None:
        """For a fit without curves by age: the tables that its report shows, by caption."""
        return None

    def _personal_tables(self) -> dict[str, pd.DataFrame]:
        """The tables with a row for each person, by title."""
        return {}

    def _plot_kinds(self) -> dict[str, Callable[..., object]]:
        """A design's own kinds of plot: `plot(kind, **options)` calls `draw(ax, **options)`."""
        return {}

    def _overlays(self, kind: str) -> dict[str, Callable[[Any], object]]:
        """What `plot(kind, overlay=name)` can add to the curves, each as `draw(ax)`."""
        return {}

    def _spread(self, quantity: Quantity, kind: Kind, ages: Floats | None = None) -> Spread:
        """The estimate and spread of any function of the parameters that reads curves at `ages`."""
        ages = np.empty(0) if ages is None else ages
        spread = self.uncertainty.spread(quantity, self.parameters, kind, ages)
        if isinstance(self.uncertainty, Posterior):
            return spread
        if isinstance(self.uncertainty, Bootstrap):
            draws = self.uncertainty.draws
            spread = runaways.with_unbounded_replicates(spread, quantity, kind, self.curves, draws)
        moves = self._arbitrary_moves()
        return runaways.judged(spread, quantity, kind, self.curves, self.parameters, moves)

    def _spread_for(
        self, profiles: pd.DataFrame, quantity: Quantity, kind: Kind, ages: Floats
    ) -> Spread:
        """`_spread`, for people who may have a pooled level that the study did not see."""
        spread_of = partial(self._spread, kind=kind, ages=ages)
        if not pooling.has_new_level(self.curves, profiles):
            return spread_of(quantity)
        fitted = self.curves, self.parameters, self.uncertainty
        return pooling.with_new_level(spread_of, quantity, kind, *fitted)

    def _arbitrary_moves(self) -> list[Parameters]:
        """Changes of about 5 in log hazard ratios, that the data do not resist."""
        return runaways.pushes(self.curves, self.parameters)

    def _term_spread(self, chosen: Floats, weights: Floats | None, kind: Kind) -> Spread:
        def quantity(parameters: Parameters) -> Floats:
            terms = self.curves.terms(parameters)
            values = np.column_stack([terms[index].values for index in np.flatnonzero(chosen)])
            return values if weights is None else values @ weights

        return self._spread(quantity, kind)

    def _strata(self, group: str, by: By, at: At, over: Over) -> list[Stratum]:
        """The populations for which `group` gets a curve."""
        if over is not None and not is_table(over):
            raise ValueError(f"over must be a DataFrame with one row per person, not {over!r}.")
        covariates = self.curves.covariates or Covariates.build(None, pd.DataFrame(index=[0]))[0]
        return covariates.strata(by, at, None if over is None else as_dataframe(over, "over"))

    def _mixed(self, by: By = None, at: At = None, over: Over = None) -> list[str]:
        """What published figures would be averaged over, with no sample to give the shares."""
        if self.method != "known" or over is not None:
            return []
        stratum = self._strata(self.curves.groups[0], by, at, None)[0]
        people = stratum.profiles[stratum.weights > 0]
        varying = [str(name) for name, values in people.items() if values.nunique() > 1]
        if not varying:
            return []
        # Several diseases always list both sexes, even where their risks are the same.
        ages, typed = np.linspace(*self.curves.ages_of("risk"), 12), one_draw(self.parameters)
        risks = (self.curves.risk(typed, ages, group, people)[0] for group in self.curves.groups)
        alike = all(np.allclose(risk, risk[0], rtol=1e-6, atol=0, equal_nan=True) for risk in risks)
        return [] if alike else varying

    def _warn_if_mixed(self, by: By, at: At, over: Over) -> None:
        if mixed := self._mixed(by, at, over):
            warn(
                f"The figures differ by {listing(mixed)}, and this result is an average of them "
                f"that fits no one person. Pass by={mixed!r}, or choose with at=."
            )

    @merging_warnings()
    @working("Computing the table")
    def _table(
        self,
        curve: MeanCurve,
        kind: Kind,
        ages: ArrayLike,
        by: By,
        at: At,
        ci_prob: float,
        simultaneous: bool,
        over: Over,
        quantity: str = "risk",
        groups: Sequence[str] | None = None,
        new_levels: bool | None = None,
    ) -> pd.DataFrame:
        """One row per group, stratum and age. With `new_levels`, `curve` must take a `Block`."""
        check_fraction("ci_prob", ci_prob)
        asked = tables.check_ages(ages)
        if quantity != "hazard_ratio":
            self._warn_if_mixed(by, at, over)
        # Seeing no onset yet does not prove a risk of 0. The limit at the first one bounds it.
        unseen = (asked > self.curves.first_age) & (asked < self.curves.zero_until)
        unseen &= quantity == "risk"
        read = np.where(unseen, self.curves.zero_until, asked)
        # A ratio rests on the baseline group too.
        compared = self.curves.groups[-1:] if quantity == "hazard_ratio" else ()
        curves: list[tuple[str, dict[str, Any], Floats, Bools]] = []
        size = 1 if simultaneous else pooling.block_size(self.uncertainty, len(asked))
        for group in groups or self.curves.groups:
            span = self.curves.ages_for(group, quantity)
            found: dict[int, Any] = {}
            for block in self._blocks(group, by, at, over, new_levels, read, size):
                behind = self.support.behind((group, *compared), block.profiles)
                inside = tables.supported_ages(asked, *span, behind)
                count, spread = len(block.labels), None
                rows = np.full((count * len(asked), len(tables.STATISTICS)), np.nan)
                shown = np.tile(inside, count)
                if inside.any():
                    values = partial(_of_block, curve, read[inside], group, block)
                    spread = self._spread_for(block.profiles, values, kind, read[inside])
                    rows[shown] = tables.statistics(spread, ci_prob, simultaneous)
                    rows[np.tile(unseen, count), :-1] *= 0
                    if quantity == "risk":
                        warn_about_late_entry(behind)
                        counted = np.tile(read[inside], count)
                        rows[shown] = self._counted(rows[shown], kind, counted, behind, ci_prob)
                    elif self._limits_collapse(behind):
                        rows[:, 1:] = np.nan
                marks = np.split(runaways.marked(shown, spread), count)
                each = zip([group] * count, block.labels, np.split(rows, count), marks, strict=True)
                found.update(zip(block.places or [len(found)], each, strict=True))
            curves += [found[place] for place in sorted(found)]
        return self._joined(curves, asked, self.curves.condition_of(quantity))

    def _joined(
        self, curves: list[tuple[str, dict[str, Any], Floats, Bools]], ages: Floats, given: str
    ) -> pd.DataFrame:
        """One table from each curve's group, labels, statistics and arbitrary ages."""
        groups, labels, rows, marks = zip(*curves, strict=True)
        columns: dict[str, Any] = {"age": np.tile(ages, len(curves))}
        columns |= dict(zip(tables.STATISTICS, np.vstack(rows).T, strict=True))
        columns |= {"conditional_on": given, **runaways.cautions(np.concatenate(marks))}
        levels = {name: [each[name] for each in labels for _ in ages] for name in labels[0]}
        return self._labelled(self._rows([name for name in groups for _ in ages], levels, columns))

    def _blocks(
        self,
        group: str,
        by: By,
        at: At,
        over: Over,
        new_levels: bool | None,
        ages: Floats,
        size: int,
    ) -> Iterator[Block]:
        """A group's curves: one at a time, or up to `size` levels of a pooled term together."""
        strata = partial(self._strata, group, over=over)
        pooled = pooling.pooled_variables(self.curves)
        if not (pooled or new_levels) or not isinstance(at, Mapping | None):
            yield from map(Block.of, strata(by, at))
            return
        for split, fixed, added in pooling.requests(self.curves, by, at, bool(new_levels)):
            is_plain = new_levels is None or added or pooled.keys() & fixed.keys()
            if pooled.keys().isdisjoint(split) or is_plain:
                for each in strata(split, fixed):
                    yield Block([each.labels | added], each.profiles, each.weights)
            else:
                draws = self.uncertainty.nearby(self.parameters)
                yield from pooling.blocks(
                    strata, split, fixed, self.curves, draws, group, ages, size
                )

    def _counted(
        self, rows: Floats, kind: Kind, ages: Floats, behind: list[Followed], ci_prob: float
    ) -> Floats:
        """The statistics of risks or cumulative hazards, no narrower than the counts allow."""
        is_risk = kind == "probability"
        limits = rows[:, 2:].T if is_risk else -np.expm1(-rows[:, 2:].T)
        wider = limits_from_counts(limits, ages, behind, self.support.first_onset, ci_prob)
        changed = (np.abs(wider - limits) > 0).any(axis=0)
        with np.errstate(divide="ignore"):
            rows[changed, 2:] = (wider if is_risk else -np.log1p(-wider)).T[changed]
        # The standard error came from the same collapsed spread.
        rows[changed & (rows[:, 1] < 1e-3 * (rows[:, 3] - rows[:, 2])), 1] = np.nan
        return rows

    def _limits_collapse(self, behind: list[Followed]) -> bool:
        """A posterior's limits do not, and a bare estimate has none."""
        is_exempt = isinstance(self.uncertainty, Posterior) or type(self.uncertainty) is Uncertainty
        return not is_exempt and limits_collapse(behind)

    @staticmethod
    def _rows(group: object, labels: Mapping[str, object], columns: dict[str, Any]) -> pd.DataFrame:
        """One curve's part of a table. A covariate never takes the name of another column."""
        taken = {"group", *columns}
        levels = {f"{name}_level" if name in taken else name: labels[name] for name in labels}
        return pd.DataFrame({"group": group, **levels, **columns})

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        if runaways.CAUTION in table:
            table[runaways.CAUTION] = table[runaways.CAUTION].fillna("")
        table.attrs["intervals"] = self.uncertainty.label
        return table


def _of_block(
    curve: MeanCurve, ages: Floats, group: str, block: Block, draws: Parameters
) -> Floats:
    values = curve(draws, ages=ages, group=group, profiles=block.profiles, weights=block.weights)
    return values.reshape(len(values), -1)
