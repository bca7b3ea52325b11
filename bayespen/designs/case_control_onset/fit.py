"""A fit that also offers the curve which does not depend on π."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.designs.case_control_onset.curves import OnsetCurves
from bayespen.designs.case_control_onset.uncertainty import CountSpread
from bayespen.results.curves import Kind
from bayespen.results.fit import Fit
from bayespen.results.spread import DrawnSpread, Spread
from bayespen.results.tables import check_ages
from bayespen.results.uncertainty import Posterior, Quantity, one_draw
from bayespen.storable import storable


@storable("onset_fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OnsetFit(Fit):
    """The result of fitting `CaseControlOnset`: a `Fit` with a `conditional` curve.

    Examples
    --------
    >>> import bayespen as bp
    >>> data = bp.simulate("bagiella2000", random_seed=1).data
    >>> round(float(bp.CaseControlOnset(data).fit_reference().summary()["lower"]["pi"]), 2)
    0.85
    """

    curves: OnsetCurves
    # Of a step curve that was not sampled: the effective number of cases at risk at each step.
    cases_at_risk: Floats | None = None
    pi_is_known: bool = False

    def conditional(self, age: float | None = None) -> "OnsetFit":
        """The same fit, as the distribution of onset age among those who have onset by some age.

        The data determine this curve well even where they say little about `pi`, the height of
        the risk curve. Its tables give the age in `conditional_on`. A step posterior's draws are
        reweighted by half an onset at the last step, without which the top of the band is too high.

        Parameters
        ----------
        age
            By default the oldest age at enrolment. Few cases are that old, so in a small study an
            age that 50 or more cases had reached gives narrower and more reliable limits.

        Examples
        --------
        >>> import bayespen as bp
        >>> study = bp.simulate("case_control_onset", random_seed=1)
        >>> fit = bp.CaseControlOnset(study.data).fit_reference()
        >>> table = fit.conditional(80).risk(70)
        >>> table.set_index("conditional_on")["estimate"].round(2).to_dict()
        {'onset by 80': 0.57}
        """
        oldest = self.curves.informed_until or self.curves.last_age
        ages = check_ages(oldest if age is None else age, "age")
        inside = len(ages) == 1 and ages[0] <= oldest
        if not inside or not self.curves.distribution(one_draw(self.parameters), ages).item() > 0:
            raise ValueError(
                f"age must be one age between the earliest onsets and {oldest:g}, not {age!r}."
            )
        return replace(self, curves=self.curves.conditional(float(ages[0])))

    def plot(self, kind: str = "risk", ax: Any = None, **options: Any) -> Any:
        """As `Fit.plot`. Beside a conditional curve, `truth` is drawn on the same condition.

        Examples
        --------
        >>> import bayespen as bp
        >>> study = bp.simulate("case_control_onset", random_seed=1)
        >>> fit = bp.CaseControlOnset(study.data).fit_reference()
        >>> fit.conditional(80).plot(truth=study).get_ylabel()
        'Cumulative risk, given onset by 80'
        """
        truth = options.get("truth")
        if truth is not None and self.curves.onset_by is not None:
            total = truth.risk(self.curves.onset_by)["truth"].item()
            options["truth"] = replace(
                truth, true_risk=lambda ages: {"all": truth.true_risk(ages)["all"] / total}
            )
        return super().plot(kind, ax, **options)

    def _table(
        self, curve: Any, kind: Kind, ages: ArrayLike, *arguments: Any, **options: Any
    ) -> pd.DataFrame:
        """Where a step curve's end is fixed, its last step takes the lower limit of the one before.

        It would otherwise have no width, though seeing no later onset does not rule one out.
        """
        table = super()._table(curve, kind, ages, *arguments, **options)
        steps, end = self.curves.steps, self.curves.ages_of("risk")[1]
        if steps is None:
            return table
        last = steps[steps <= end].max(initial=0)
        top = table["age"].between(last, end, "left") & np.isclose(table["lower"], table["upper"])
        if top.any():
            before = table["age"].mask(top, np.nextafter(last, 0)).clip(upper=end)
            earlier = super()._table(curve, kind, before, *arguments, **options)
            table.loc[top, "lower"] = earlier["lower"]
        return table

    def _spread(self, quantity: Quantity, kind: Kind, ages: Floats | None = None) -> Spread:
        end = self.curves.onset_by
        if ages is None or (end is None and not self.pi_is_known):
            return super()._spread(quantity, kind, ages)
        spread = super()._spread(quantity, kind, ages if end is None else np.append(ages, end))
        if self.cases_at_risk is not None:
            return CountSpread(spread.estimate, spread, partial(self._with_onsets, quantity))
        if self.method != "nuts" or self.curves.steps is None or end is None:
            return spread
        assert isinstance(spread, DrawnSpread) and isinstance(self.uncertainty, Posterior)
        values = spread.values[self._with_half_onset(self.uncertainty.draws)]
        return DrawnSpread(values.mean(axis=0), values, kind)

    def _with_onsets(self, quantity: Quantity, count: float) -> Floats:
        """A quantity after `count` more onsets at the last step, which lower all those before."""
        assert self.cases_at_risk is not None and self.curves.steps is not None
        last = np.searchsorted(self.curves.steps, self.curves.onset_by or np.inf, side="right") - 1
        distribution = self.parameters["distribution"].copy()
        distribution[:last] *= np.exp(-count / self.cases_at_risk[last])
        return quantity(one_draw(self.parameters | {"distribution": distribution}))[0]

    def _with_half_onset(self, draws: Parameters) -> Ints:
        """Draws picked so as to add half an onset to the last jump of a conditional step curve.

        The condition fixes the curve's end, as a known π does, for which the model adds its own.
        """
        steps, count = np.asarray(self.curves.steps), len(draws["pi"])
        if np.ptp(draws["pi"]) == 0:
            return np.arange(count)
        last = steps[steps <= self.curves.onset_by].max()
        before, after = self.curves.distribution(draws, np.array([np.nextafter(last, 0), last])).T
        weights = np.cumsum(np.sqrt(1 - before / after))
        return np.searchsorted(weights / weights[-1], (np.arange(count) + 0.5) / count)
