"""Which of several models fits best: by cross-validation, or by maximum likelihood."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats
from bayespen.errors import listing, warn
from bayespen.results import arviz_compat
from bayespen.results.axes import GREY, finish, new_axes, plain
from bayespen.results.fit import Fit
from bayespen.results.maximum import Candidate, information_criteria
from bayespen.results.uncertainty import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With fewer, no Pareto tail can be fitted to the importance weights.
_FEWEST_DRAWS = 50
# Ends the `likelihood_kind` of a fit whose LOO scores are not its plain log-likelihood.
INTEGRATED = ", its jumps integrated out"


class Comparison(pd.DataFrame):
    """The DataFrame that `compare` returns. Tables made from it are ordinary DataFrames."""

    @property
    def tests(self) -> pd.DataFrame:
        """The likelihood-ratio test of every nested pair of maximum-likelihood fits."""
        columns = ["model", "against", "statistic", "df", "p_value"]
        return pd.DataFrame(self.attrs.get("tests", []), columns=columns)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each model's distance from the best: in AIC and BIC, or in elpd with its errors."""
        ax = new_axes(ax, height=1.6 + 0.35 * len(self))
        places = np.arange(len(self))
        ax.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
        ax.set_yticks(places, [plain(name) for name in self.index])
        ax.set_ylim(len(self) - 0.5, -0.5)
        if "aic" in self:
            for name, marker, fill in (("aic", "o", "black"), ("bic", "s", "none")):
                style: dict[str, Any] = {"color": "black", "markerfacecolor": fill}
                ax.plot(self[name] - self[name].min(), places, marker, label=name.upper(), **style)
            return finish(ax, "Difference from the best model (lower is better)", "")
        for errors, width in ((2, 1.0), (1, 3.0)):
            low, high = (self["elpd_diff"] + sign * errors * self["dse"] for sign in (-1, 1))
            ax.hlines(places, low, high, GREY, linewidth=width, label=f"± {errors} SE")
        ax.plot(self["elpd_diff"], places, "o", color="black")
        return finish(ax, "Difference in elpd from the best model (higher is better)", "")


def compare(fits: Mapping[str, Fit]) -> Comparison:
    """Compare models of the same data: maximum-likelihood fits, or posteriors.

    Maximum-likelihood fits get AIC, BIC and likelihood-ratio tests. Posteriors are ranked by
    PSIS-LOO, leaving out one family at a time, or one person where there are no families.

    Parameters
    ----------
    fits
        Two or more fits by name: all from `fit_reference` or `fit_map`, or all from `sample`.

    Returns
    -------
    DataFrame
        Indexed by name, best first. Its `plot()` draws the differences.

        For maximum likelihood: `log_likelihood`, `parameters`, `aic` and `bic`. A model that
        contains others is tested `against` the largest of them, with a `statistic`, its `df` and a
        `p_value`, which allows for variances that are tested at 0. `.tests` has every nested pair.

        For posteriors: `rank`; `elpd`, the expected log predictive density, and its `se`; `p`, the
        effective number of parameters; `elpd_diff` from the best, at most 0, and its standard
        error `dse`; and the stacking `weight`. `attrs["max_pareto_k"]` holds the largest Pareto k.

    Examples
    --------
    >>> import bayespen as bp
    >>> data = bp.simulate(random_seed=1).data.round({"age": 0})
    >>> def sampled(formula):
    ...     model = bp.KinCohort(data, formula=formula, baseline="weibull", hazard_ratio="constant")
    ...     return model.sample(random_seed=1, progressbar=False)
    >>> table = bp.compare({"plain": sampled("carrier"), "by sex": sampled("carrier + sex")})
    >>> table["p"].round().sort_index().to_dict()
    {'by sex': 4.0, 'plain': 3.0}
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise ValueError(
            'compare needs two or more fits by name: {"spline": fit, "Weibull": other}.'
        )
    if all(isinstance(fit, Fit) and fit.method in ("reference", "map") for fit in fits.values()):
        models = {name: _candidate(name, fit) for name, fit in fits.items()}
        _check_comparable(fits)
        criteria = information_criteria(models)
        ranked = Comparison(criteria)
        ranked.attrs = criteria.attrs
        return ranked
    pointwise = {name: pointwise_of(repr(name), fit) for name, fit in fits.items()}
    _check_comparable(fits)
    _check_same_units(pointwise)

    first = next(iter(pointwise.values()))
    unit = first.dims[-1]
    results = {}
    for name, values in pointwise.items():
        if not values.get_index(unit).equals(first.get_index(unit)):
            values = values.sel({unit: first[unit].to_numpy()})
        if not np.isfinite(values.to_numpy()).all():
            raise ValueError(f"The log-likelihood of {name!r} is not finite in every draw.")
        draws = cast(Posterior, fits[name].uncertainty).groups["posterior"]
        results[name] = arviz_compat.loo(values.to_numpy(), draws)
        _warn_of_pareto_k(name, fits[name], results[name].pareto_k, values)
    table = Comparison(arviz_compat.compare(results))
    table.attrs["max_pareto_k"] = {
        name: float(results[name].pareto_k.max()) for name in table.index
    }
    return table


def _candidate(name: str, fit: Fit) -> Candidate:
    """A maximum-likelihood fit, if its AIC has a meaning."""
    value = float(fit.diagnostics.get("log_likelihood", np.nan))
    if fit.maximum is not None and fit.maximum.refusal:
        raise ValueError(
            f"{name!r} cannot be compared by AIC or a likelihood-ratio test: {fit.maximum.refusal}."
            " Test its terms with fit.test(...), or compare posteriors from model.sample()."
        )
    if not np.isfinite(value):
        raise ValueError(f"{name!r} maximises no likelihood, so it cannot be compared.")
    if fit.maximum is None:
        raise ValueError(
            f"{name!r} has no count of its parameters. If an earlier version saved it, fit it "
            "again; otherwise compare posteriors from model.sample()."
        )
    if not fit.diagnostics.get("converged", True):
        warn(f"{name!r} did not converge, so its AIC and its tests may be wrong.")
    return Candidate(value, fit.maximum, fit.curves)


def pointwise_of(name: str, fit: object) -> Any:
    """A fit's LOO scores by chain, draw and unit. `name` stands for it in refusals."""
    if not isinstance(fit, Fit):
        raise ValueError(f"{name} is a {type(fit).__name__}, not a fit. Use model.sample().")
    if not isinstance(fit.uncertainty, Posterior) or fit.uncertainty.source != "posterior":
        raise ValueError(
            f"{name} has no posterior, and LOO needs one. Use model.sample() for every model, "
            "or fit_reference() for every one."
        )
    if "log_likelihood" not in fit.uncertainty.groups:
        remedy = "Fit it with sample(log_likelihood=True)."
        if not fit.likelihood_kind:
            remedy = f"{fit.model_name} is an estimator without one, so it cannot be compared."
        raise ValueError(f"{name} holds no log-likelihood. {remedy}")
    sizes = fit.uncertainty.groups["posterior"].sizes
    if sizes["chain"] * sizes["draw"] < _FEWEST_DRAWS:
        raise ValueError(f"{name} has under {_FEWEST_DRAWS} draws, too few for LOO. Raise draws.")
    (values,) = fit.uncertainty.groups["log_likelihood"].data_vars.values()
    return values


def _check_comparable(fits: Mapping[str, Fit]) -> None:
    (first, fit), *others = fits.items()
    for name, other in others:
        pair = f"{first!r} and {name!r}"
        if other.likelihood_kind != fit.likelihood_kind:
            if len({each.likelihood_kind.removesuffix(INTEGRATED) for each in (fit, other)}) == 1:
                raise ValueError(
                    f"{pair} cannot be compared: one was saved by an earlier version, whose scores "
                    "for a step baseline are on another scale. Sample that one again."
                )
            raise ValueError(
                f"{pair} cannot be compared: their likelihoods are on different scales "
                f"({fit.likelihood_kind}; {other.likelihood_kind}). Fit both with the same kind, "
                "and never rank a step baseline against a smooth one."
            )
        if other.data_digest != fit.data_digest:
            if len({each.data_digest.partition(" weights ")[0] for each in (fit, other)}) == 1:
                raise ValueError(
                    f"{pair} weight the same people differently, so their scores measure "
                    "different things. Give both the same weights=, or neither."
                )
            raise ValueError(
                f"{pair} were fitted to different data. Use the same people, outcomes and "
                "follow-up in both; missing='drop' can leave out different rows under different "
                "formulas."
            )


def _check_same_units(pointwise: Mapping[str, Any]) -> None:
    first, *others = pointwise
    for name in others:
        pair = f"{first!r} and {name!r}"
        units = [pointwise[key].get_index(pointwise[key].dims[-1]) for key in (first, name)]
        same_kind = pointwise[first].dims == pointwise[name].dims
        if not same_kind or len(units[0]) != len(units[1]) or not units[0].isin(units[1]).all():
            raise ValueError(
                f"{pair} were fitted to different data, or group people differently. "
                "Give both the same rows and the same family column."
            )


def unreliable(pareto_k: Floats, scores: Any) -> Bools:
    """The units for which importance sampling fails."""
    return ~(pareto_k <= _pareto_limit(scores))


def _pareto_limit(scores: Any) -> float:
    # Few draws make importance sampling fail sooner (Vehtari et al. 2024).
    return float(min(0.7, 1 - 1 / np.log10(scores.shape[0] * scores.shape[1])))


def _warn_of_pareto_k(name: str, fit: Fit, pareto_k: Floats, values: Any) -> None:
    high, unit = unreliable(pareto_k, values), values.dims[-1]
    if not high.any():
        return
    if "step" in fit.likelihood_kind and not fit.likelihood_kind.endswith(INTEGRATED):
        remedy = (
            "These scores keep a step baseline's jump at each onset age. Sample again if an "
            "earlier version saved the fit, or use baseline='spline'."
        )
    elif pareto_k.max() <= 0.7:
        remedy = "Sample more draws."
    else:
        remedy = (
            "Check those rows, and score them exactly with model.refit_unreliable(fit), or try a "
            "simpler model or tighter priors."
        )
    warn(
        f"The LOO score of {name!r} is not reliable: Pareto k is above "
        f"{_pareto_limit(values):.2f} for {high.sum():,} of {len(high):,} "
        f"({unit} {listing(values.get_index(unit)[high], 5)}). {remedy}"
    )
