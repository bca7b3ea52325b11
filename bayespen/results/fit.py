"""The result of fitting any model in any way."""

import os
from dataclasses import dataclass

from bayespen.results import absolute_risk, at_risk, display, plots, quantiles, storage, wald
from bayespen.results.estimates import Estimates
from bayespen.results.report import page
from bayespen.storable import storable


@storable("fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Estimates):
    """A point estimate and its uncertainty, from `fit_reference`, `fit_map` or `sample`.

    Attributes
    ----------
    method : str
        "reference", "map", "nuts" or "prior".
    diagnostics : dict
        Whether the optimiser converged, or how well the sampler did.
    notes : tuple of str
        The warnings that were given while the model was built and fitted.

    Examples
    --------
    >>> import bayespen as bp
    >>> fit = bp.KinCohort(bp.simulate(random_seed=1).data).fit_reference(bootstrap=0)
    >>> fit.risk(80)["estimate"].round(2).tolist()
    [0.2, 0.11]
    """

    # Each of these is a topic of its own, and is written and documented in its module.
    absolute_risk = absolute_risk.absolute_risk
    at_risk = at_risk.at_risk
    onset_age = quantiles.onset_age
    plot = plots.plot
    report = page.report
    save = storage.save
    test = wald.test
    __repr__ = display.as_text
    _repr_html_ = display.as_html


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, under this or any earlier version, and any PyMC.

    Loading runs no code from the file, opens no other file, and leaves this one closed. A file
    that is damaged, is not a fit, or has a newer format raises `DataError`.

    Examples
    --------
    >>> import bayespen as bp, tempfile
    >>> fit = bp.KinCohort(bp.simulate(random_seed=1).data).fit_reference(bootstrap=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/fit.nc")
    ...     bp.load(f"{folder}/fit.nc").risk(80).equals(fit.risk(80))
    True
    """
    return storage.read(path, Fit)
