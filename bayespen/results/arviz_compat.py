"""What the package asks of ArviZ, with one answer under ArviZ 0 and ArviZ 1.

ArviZ is imported only by the functions that need it. The convergence diagnostics are array code,
because ArviZ loops over quantities in Python and a fit checks hundreds of them.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, distinct_rows

# Quantities are diagnosed in blocks of about this many values, which stay in the processor's cache.
_BLOCK = 200_000


def import_arviz() -> ModuleType:
    """ArviZ, without the notice with which version 0 announces its successor."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def to_idata(groups: Mapping[str, Any]) -> Any:
    """The installed ArviZ's container, from an xarray Dataset for each group."""
    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    import xarray

    return xarray.DataTree.from_dict(dict(groups))


def with_groups(idata: Any, groups: Mapping[str, Any]) -> Any:
    """Add these groups to a container, or replace them, in place."""
    for name, group in groups.items():
        idata[name] = group
    return idata


def power_scaling(values: Floats, log_density: Floats) -> Floats:
    """How far each column's distribution moves as `log_density` is scaled; 0 if either is fixed."""
    import xarray

    found, varying = np.zeros(values.shape[1]), np.ptp(values, axis=0) > 0
    if np.ptp(log_density) < 1e-9 or not varying.any():
        return found
    groups = {"posterior": values[:, varying], "log_prior": log_density[:, None]}
    idata = to_idata(
        {k: xarray.Dataset({"x": (("chain", "draw", "entry"), v[None])}) for k, v in groups.items()}
    )
    arviz = import_arviz()
    with warnings.catch_warnings(action="ignore"):
        found[varying] = (arviz.psens if hasattr(arviz, "psens") else arviz.psense)(idata)["x"]
    return found


@dataclass(frozen=True)
class LeaveOneOut:
    """PSIS-LOO for each unit, and the effective number of parameters."""

    elpd: Floats
    pareto_k: Floats
    parameters: float


def loo(log_likelihood: Floats, posterior: Any) -> LeaveOneOut:
    """ArviZ's PSIS-LOO of a `(chain, draw, unit)` array. The caller judges Pareto k.

    Units that agree are computed once. A unit whose likelihood never varies, such as a person with
    no time at risk, needs no importance sampling, and ArviZ 1 would refuse it.
    """
    import xarray

    elpd = np.array(log_likelihood[0, 0], dtype=float)
    pareto_k = np.zeros(len(elpd))
    varying = np.flatnonzero(np.ptp(log_likelihood, axis=(0, 1)) > 1e-12)
    if len(varying) == 0:
        return LeaveOneOut(elpd, pareto_k, 0.0)
    marks = (log_likelihood[0, 0], log_likelihood[-1, -1], log_likelihood.sum(axis=(0, 1)))
    example, group = distinct_rows(*(mark[varying] for mark in marks))
    distinct = np.asarray(log_likelihood[:, :, varying[example]], dtype=float)
    units = xarray.Dataset({"unit": (("chain", "draw", "distinct"), distinct)})
    arviz, idata = import_arviz(), to_idata({"posterior": posterior, "log_likelihood": units})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = arviz.loo(idata, pointwise=True)
    pointwise = result.loo_i if arviz.__version__.startswith("0.") else result.elpd_i
    elpd[varying] = np.asarray(pointwise)[group]
    pareto_k[varying] = np.asarray(result.pareto_k)[group]
    peak = distinct.max(axis=(0, 1))
    within_sample = peak + np.log(np.exp(distinct - peak).mean(axis=(0, 1)))
    return LeaveOneOut(elpd, pareto_k, float((within_sample[group] - elpd[varying]).sum()))


def compare(results: Mapping[str, LeaveOneOut]) -> pd.DataFrame:
    """ArviZ's table, best first, unrounded, and with the worse models' `elpd_diff` negative."""
    names = sorted(results, key=lambda name: -results[name].elpd.sum())
    elpd = np.array([results[name].elpd for name in names])
    difference = elpd - elpd[0]
    root_units = np.sqrt(elpd.shape[1])
    columns = {
        "rank": np.arange(len(names)),
        "elpd": elpd.sum(axis=1),
        "se": root_units * elpd.std(axis=1),
        "p": [results[name].parameters for name in names],
        "elpd_diff": difference.sum(axis=1),
        "dse": root_units * difference.std(axis=1),
        "weight": _stacking_weights(elpd),
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="model"))


def _stacking_weights(elpd: Floats) -> Floats:
    """The mixture of models that predicts best (Yao et al. 2018).

    ArviZ takes exp(elpd), which is 0 for a large family. Only each unit's ratios matter.
    """
    from scipy.optimize import minimize

    density = np.exp(elpd - elpd.max(axis=0))

    def loss(weights: Floats) -> tuple[float, Floats]:
        mixture = weights @ density + 1e-300
        return -np.log(mixture).mean(), -(density / mixture).mean(axis=1)

    models = len(elpd)
    with warnings.catch_warnings():
        # SciPy before 1.16 reports its own steps past the bounds.
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        weights = minimize(
            loss,
            np.full(models, 1 / models),
            jac=True,
            method="SLSQP",
            bounds=[(1e-12, 1)] * models,
            constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
            options={"ftol": 1e-14, "maxiter": 500},
        ).x
    weights[weights < 1e-9] = 0
    return weights / weights.sum()


def r_hat_and_ess(draws: Floats) -> tuple[float, float]:
    """The largest R-hat and the smallest ESS of a `(chain, draw, quantity)` array.

    These are the rank-normalised split R-hat and the lesser of bulk and tail ESS (Vehtari et al.
    2021), as ArviZ defines them. A quantity that is constant or holds NaN is left out. A single
    chain is judged by its two halves. Too few draws give NaN.
    """
    chains, length = draws.shape[:2]
    draws = draws.reshape(chains, length, int(np.prod(draws.shape[2:])))
    low, high = draws.min(axis=(0, 1)), draws.max(axis=(0, 1))
    varying = np.flatnonzero(high > low + 1e-13 * np.abs(np.nan_to_num(low)))
    if length < 10 or len(varying) == 0:
        return float("nan"), float("nan")
    r_hat, ess = 0.0, np.inf
    half, step = length // 2, max(1, _BLOCK // (chains * length))
    scores = _normal_scores(2 * chains * half)
    for start in range(0, len(varying), step):
        block = np.ascontiguousarray(np.moveaxis(draws[:, :, varying[start : start + step]], 2, 0))
        split = np.concatenate([block[:, :, :half], block[:, :, -half:]], axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            tails = np.quantile(np.sort(block.reshape(len(block), -1)), [0.05, 0.95], axis=1)
            bulk, median = _rank_normalised(split, scores)
            folded, _ = _rank_normalised(np.abs(split - median[:, None, None]), scores)
            r_hat = np.nanmax([r_hat, *_r_hat(bulk), *_r_hat(folded)])
            for series in (bulk, *(split <= tail[:, None, None] for tail in tails)):
                ess = np.nanmin([ess, *_ess(series)])
    return float(r_hat), float(ess)


def _normal_scores(count: int) -> Floats:
    """Blom's score for each rank 1, 1.5, 2, ... that ties can give."""
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _rank_normalised(split: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """Each quantity's normal scores, ties sharing their mean rank, and its median."""
    flat = split.reshape(len(split), -1)
    size = flat.shape[1]
    order = (np.argsort(flat) + size * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order]
    begins_run = np.append(True, ordered[1:] != ordered[:-1])
    begins_run[::size] = True
    first = np.flatnonzero(begins_run)
    lengths = np.diff(first, append=len(ordered))
    normalised = np.empty(len(ordered))
    normalised[order] = np.repeat(scores[2 * (first % size) + lengths - 1], lengths)
    middle = ordered.reshape(flat.shape)[:, size // 2 - 1 : size // 2 + 1]
    return normalised.reshape(split.shape), middle.mean(axis=1)


def _r_hat(split: Floats) -> Floats:
    length = split.shape[2]
    between = split.mean(axis=2).var(axis=1, ddof=1)
    within = split.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + (length - 1) / length)


def _ess(split: Floats) -> Floats:
    """Effective sample sizes by Geyer's initial monotone sequence."""
    from scipy import fft

    count, chains, length = split.shape
    means = split.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft((split - means).astype(np.float32), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1).astype(float)
    covariance = fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1
    pair_count = (length - 1) // 2
    pairs = correlation[:, : 2 * pair_count].reshape(count, pair_count, 2).sum(axis=2)
    ends = pairs <= 0
    ends[:, -1] = True
    end, rows = ends.argmax(axis=1), np.arange(count)
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(pair_count) < end[:, None])
    last_even = correlation[rows, 2 * end]
    last_even = np.where(pairs[rows, end] >= 0, last_even, np.maximum(last_even, 0))
    total = chains * length
    return total / np.maximum(2 * kept.sum(axis=1) - 1 + last_even, 1 / np.log10(total))
