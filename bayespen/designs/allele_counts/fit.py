"""The plain formula with its confidence limits, and the result of fitting `AlleleCounts`."""

import html
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np
import pandas as pd
from scipy.special import betaincinv, expit, logit, ndtri

from bayespen.arrays import Floats, Parameters
from bayespen.errors import check_choice, check_fraction
from bayespen.results import display
from bayespen.results.arviz_compat import to_idata
from bayespen.results.axes import COLOURS, GREY, add_note, new_axes, plain
from bayespen.results.curves import Curves, SummaryRow
from bayespen.results.fit import Fit
from bayespen.results.uncertainty import Posterior, Uncertainty
from bayespen.storable import storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SHOWN = 60
_INTERVALS = {"reference": "confidence", "nuts": "credible", "prior": "prior"}


@storable("variant_counts")
@dataclass(frozen=True, eq=False, kw_only=True)
class VariantCounts(Curves):
    """`counts` and `totals` have a row for the cases and one for the population."""

    variants: tuple[str, ...]
    counts: Floats
    totals: Floats
    # The estimate and its 95% limits.
    lifetime_risk: tuple[float, float, float]
    screened: bool
    first_age: float = 0.0
    last_age: float = 0.0

    def formula(self) -> Floats:
        """The penetrance by Bayes's rule. It may pass 1, and is NaN where nobody is a carrier."""
        with np.errstate(divide="ignore", invalid="ignore"):
            in_cases, in_others = np.log(self.counts / self.totals)
            return self._from_log(self._to_log(self.lifetime_risk[0]) + in_cases - in_others)

    def limits(self, ci_prob: float) -> tuple[Floats, Floats]:
        """Confidence limits, which may pass 1.

        Each factor's distances to its own limits add in quadrature on the log scale. Centring a
        frequency on its median, and not on the count, keeps that finite where the count is 0.
        """
        shares = np.array([(1 - ci_prob) / 2, 0.5, (1 + ci_prob) / 2])[:, None, None]
        others = self.totals - self.counts
        low, middle, high = np.log(betaincinv(self.counts + 0.5, others + 0.5, shares))
        risk, *ends = self._to_log(np.array(self.lifetime_risk))
        below, above = np.abs(np.array(ends) - risk) * ndtri((1 + ci_prob) / 2) / ndtri(0.975)
        centre, down, up = risk + middle[0] - middle[1], middle - low, high - middle
        lower = self._from_log(centre - np.sqrt(down[0] ** 2 + up[1] ** 2 + below**2))
        upper = self._from_log(centre + np.sqrt(up[0] ** 2 + down[1] ** 2 + above**2))
        return np.where(self.counts[0] > 0, lower, 0), np.where(self.counts[1] > 0, upper, np.inf)

    def _to_log(self, risk: Any) -> Any:
        """Against screened controls, the ratio of frequencies multiplies the odds."""
        return logit(risk) if self.screened else np.log(risk)

    def _from_log(self, values: Floats) -> Floats:
        return expit(values) if self.screened else np.exp(values)

    def terms(self, parameters: Parameters) -> list[SummaryRow]:
        return [
            SummaryRow(name, values, "lifetime penetrance", kind="probability")
            for name, values in zip(self.variants, parameters["penetrance"].T, strict=True)
        ]

    def parts(self) -> dict[str, Curves]:
        return {}

    def risk(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError("Counts say nothing of age. Use penetrance() for the lifetime risk.")

    def ages_of(self, quantity: str) -> NoReturn:
        self.risk()


@storable("count_intervals")
@dataclass(frozen=True, eq=False)
class CountIntervals(Uncertainty):
    """Marks a fit whose limits are `VariantCounts.limits`."""

    @property
    def label(self) -> str:
        return "confidence intervals from the counts"


@storable("counts_fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CountsFit(Fit):
    """The result of fitting `AlleleCounts`. It has a lifetime `penetrance`, and no curves by age.

    Examples
    --------
    >>> import bayespen as bp
    >>> study = bp.simulate("allele_counts", variants=3, penetrance=0.01, random_seed=1)
    >>> list(bp.AlleleCounts(study.data, study.lifetime_risk).fit_reference().penetrance())
    ['variant', 'estimate', 'lower', 'upper']
    """

    curves: VariantCounts
    _title: ClassVar[str] = "Penetrance by variant"

    def penetrance(self, ci_prob: float = 0.95) -> pd.DataFrame:
        """Each variant's lifetime penetrance: `variant`, `estimate`, `lower` and `upper`.

        A posterior's `estimate` is its mean. With few carriers in the population that lies well
        above the `median`, which is given too. Its upper limit is 1 where the draws run up to 1.

        Parameters
        ----------
        ci_prob
            The probability inside the limits.

        Examples
        --------
        >>> import bayespen as bp
        >>> study = bp.simulate("allele_counts", variants=3, penetrance=0.01, random_seed=1)
        >>> table = bp.AlleleCounts(study.data, study.lifetime_risk).fit_reference().penetrance()
        >>> bool(table["upper"].between(0.01, 0.03).all())
        True
        """
        check_fraction("ci_prob", ci_prob)
        columns = {"variant": self.curves.variants, "estimate": self.parameters["penetrance"]}
        lower = upper = np.full(len(self.curves.variants), np.nan)
        if isinstance(self.uncertainty, CountIntervals):
            lower, upper = np.minimum(self.curves.limits(ci_prob), 1)
        elif isinstance(self.uncertainty, Posterior):
            tail = (1 - ci_prob) / 2
            lower, columns["median"], near, upper = np.quantile(
                self.uncertainty.draws["penetrance"], [tail, 0.5, 1 - 2 * tail, 1 - tail], axis=0
            )
            # No draw reaches 1, so a plain percentile would always rule out full penetrance. A
            # tail that 1 cuts short is not much longer than the equally likely stretch below it.
            cut_short = (upper > 0.5) & (-np.log(upper) < 1.5 * np.log(upper / near))
            upper = np.where(cut_short, 1.0, upper)
        return self._labelled(pd.DataFrame(columns | {"lower": lower, "upper": upper}))

    def summary(self, ci_prob: float = 0.95) -> pd.DataFrame:
        """`penetrance`, indexed by variant.

        Examples
        --------
        >>> import bayespen as bp
        >>> study = bp.simulate("allele_counts", variants=3, penetrance=0.01, random_seed=1)
        >>> bp.AlleleCounts(study.data, study.lifetime_risk).fit_reference().summary().shape
        (3, 3)
        """
        return self.penetrance(ci_prob).set_index("variant")

    def plot(  # type: ignore[override]
        self, kind: str = "penetrance", ax: "Axes | None" = None, *, ci_prob: float = 0.95
    ) -> "Axes":
        """The variants in order of penetrance, with their intervals and counts, on a log scale.

        Of more than 60 variants, it shows those with the highest lower limits.

        Examples
        --------
        >>> import bayespen as bp
        >>> study = bp.simulate("allele_counts", variants=3, penetrance=0.01, random_seed=1)
        >>> bp.AlleleCounts(study.data, study.lifetime_risk).fit_reference().plot().get_xlabel()
        'Lifetime penetrance'
        """
        from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

        check_choice("kind", kind, ("penetrance",))
        table, risk = self.penetrance(ci_prob), self.curves.lifetime_risk[0]
        point = "median" if "median" in table else "estimate"
        table = table.sort_values(["lower", point], ascending=False).head(_MOST_SHOWN)
        table = table.sort_values([point, "lower"], ascending=False)
        values = table[[point, "lower", "upper"]].to_numpy()
        least = max(values[values > 0].min(initial=risk), risk / 50) / 2
        middle, lower, upper = np.maximum(values, least).T
        ax, rows = new_axes(ax, 1.6 + 0.24 * len(table)), np.arange(len(table))
        ax.hlines(rows, lower, upper, color=COLOURS[0])
        ax.plot(middle, rows, "s", color=COLOURS[0], markersize=4, clip_on=False)
        ax.axvline(risk, color=GREY, linewidth=0.8, linestyle=":")
        ax.set(xscale="log", xlim=(least, 1), ylim=(len(rows) - 0.4, -0.6))
        ax.xaxis.set_major_locator(
            LogLocator(numticks=4 if ax.bbox.width < 4 * ax.figure.dpi else 7)
        )
        ax.xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.set_yticks(rows, [plain(name) for name in table["variant"]])
        counts = ax.secondary_yaxis("right")
        counts.set_yticks(
            rows, [f"{a:,.0f} / {b:,.0f}" for a, b in self.curves.counts.T[table.index]]
        )
        counts.set_ylabel("Cases / population")
        for axes in ax, counts:
            axes.tick_params(axis="y", length=0, pad=8)
            axes.spines[["top", "left", "right"]].set_visible(False)
        ax.set_xlabel("Lifetime penetrance")
        notes = ["Points are medians."] * (point == "median")
        if self.method in _INTERVALS:
            notes.append(f"Lines are {100 * ci_prob:g}% {_INTERVALS[self.method]} intervals.")
        notes.append("The dotted line is the population's lifetime risk.")
        if len(table) < len(self.curves.variants):
            notes.append(f"These are the highest {len(table)} of {len(self.curves.variants):,}.")
        add_note(ax, " ".join(notes))
        return ax

    @cached_property
    def idata(self) -> Any:
        """ArviZ's container, with `penetrance` by variant; None if not sampled."""
        sampled = self.uncertainty
        return to_idata(sampled.groups) if isinstance(sampled, Posterior) else None

    def _own_results(self, ci_prob: float) -> dict[str, pd.DataFrame]:
        """The table that printing and the report show, with the counts and in percent."""
        table = self.penetrance(ci_prob)
        for name in table.columns[1:]:
            table[name] = ["" if np.isnan(x) else f"{100 * x:.3g}%" for x in table[name]]
        for at, side in enumerate(("cases", "population")):
            pairs = zip(self.curves.counts[at], self.curves.totals[at], strict=True)
            table.insert(at + 1, side, [f"{count:,.0f} of {total:,.0f}" for count, total in pairs])
        kind = _INTERVALS.get(self.method)
        title = "Lifetime penetrance" + f" ({100 * ci_prob:g}% {kind} interval)" * bool(kind)
        return {title: display.formatted(table)}

    def __repr__(self) -> str:
        ((title, table),) = self._own_results(0.95).items()
        title += f", first {_MOST_SHOWN} of {len(table):,}" * (len(table) > _MOST_SHOWN)
        return display.report(self, {title: table.head(_MOST_SHOWN)})

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
