"""A fit that also offers the curve which does not depend on π."""

from dataclasses import dataclass, replace

from bayespen.case_control_onset.curves import OnsetCurves
from bayespen.results.fit import Fit
from bayespen.storable import storable


@storable("onset_fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OnsetFit(Fit):
    """The result of fitting `CaseControlOnset`: a `Fit` with a `conditional` curve.

    Examples
    --------
    >>> import bayespen as bp
    >>> data = bp.simulate("bagiella2000", random_seed=1).data
    >>> list(bp.CaseControlOnset(data).fit_reference().summary().index)
    ['pi']
    """

    curves: OnsetCurves

    def conditional(self) -> "OnsetFit":
        """The same fit, as the distribution of onset age among those with onset by the oldest age.

        The data determine this curve well even where they say little about `pi`, the height of
        the risk curve. Its tables say so in `conditional_on`.

        Examples
        --------
        >>> import bayespen as bp
        >>> study = bp.simulate("case_control_onset", whole_years=True, random_seed=1)
        >>> fit = bp.CaseControlOnset(study.data, age_rounding="down").fit_reference()
        >>> fit.conditional().risk(70)["conditional_on"].item()
        'onset by 85'
        """
        return replace(self, curves=self.curves.conditional())
