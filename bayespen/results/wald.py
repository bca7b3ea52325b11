"""Wald's test of several of a fit's terms at once."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from bayespen.arrays import Floats
from bayespen.errors import listing, suggestion, warn
from bayespen.results.estimates import Estimates
from bayespen.results.labels import split_outside_brackets
from bayespen.results.spread import DrawnSpread, NormalSpread, Spread
from bayespen.results.uncertainty import Bootstrap, Uncertainty, one_draw

Hypothesis = str | Sequence[str]


def test(
    fit: Estimates, terms: Hypothesis | Mapping[str, Hypothesis], *more: str, equal: bool = False
) -> pd.DataFrame:
    """Wald's joint test that some terms are all 0, which is a ratio of 1, or are all equal.

    It uses the covariance behind the fit's intervals, so it allows for related people and for
    weights wherever they do. For a posterior it is the normal approximation to the draws.

    Parameters
    ----------
    terms, *more
        A term of the formula, such as ``"carrier:sex"``, stands for all of its rows in `summary`.
        A single row, a contrast (``"brca1 - brca2"``) and an equation (``"mlh1 = msh2 = msh6"``)
        work too. Several are tested jointly. A mapping from names to these makes a test of each.
    equal
        Test that the rows are equal to each other, as for one ratio in all bands of age.

    Returns
    -------
    DataFrame
        A row for each test: the chi-squared `statistic`, its `df` and the `p_value`.

    Examples
    --------
    >>> import bayespen as bp
    >>> data = bp.simulate(random_seed=1).data
    >>> model = bp.KinCohort(data, formula="carrier + site", hazard_ratio="constant")
    >>> fit = model.fit_reference(50, random_seed=1, progressbar=False)
    >>> fit.test("site")["df"].to_dict()
    {'site': 2}
    """
    if type(fit.uncertainty) is Uncertainty or fit.method == "prior":
        raise ValueError(
            "Wald's test needs a fit to data with intervals: fit_reference() with a bootstrap, or "
            "sample(). bp.compare gives likelihood-ratio tests of fits without them."
        )
    if isinstance(terms, Mapping):
        if more:
            raise ValueError("Put every test inside the mapping, or give no mapping.")
        named = {name: _texts(each) for name, each in terms.items()}
    else:
        texts = _texts([*_texts(terms), *more])
        named = {", ".join(texts): texts}
    rows = fit.curves.terms(one_draw(fit.parameters))
    names, results = [row.name for row in rows], []
    for name, texts in named.items():
        weights = np.vstack([_weights(text, names) for text in texts])
        if equal and len(weights) < 2:
            raise ValueError(f"equal=True needs two rows of the summary, but {name!r} is only one.")
        weights = np.diff(weights, axis=0) if equal else weights
        used = (weights != 0).any(axis=0)
        if not used.any():
            raise ValueError(f"The hypothesis {name!r} gives no weight to any term.")
        if bounded := [rows[at].name for at in np.flatnonzero(used) if rows[at].kind != "real"]:
            raise ValueError(
                f"{listing(bounded)} cannot be negative, so Wald's test of 0 does not hold. Fit "
                "the model without it too, and use bp.compare."
            )
        if any(len({rows[at].scale for at in np.flatnonzero(row)}) > 1 for row in weights):
            raise ValueError(f"The terms of {name!r} are on different scales; see summary().")
        spread = fit._term_spread(used, weights[:, used].T, "real")
        results.append(_wald(spread, isinstance(fit.uncertainty, Bootstrap), weights))
    index = pd.Index(list(named), name="hypothesis")
    return fit._labelled(pd.DataFrame(results, index, ["statistic", "df", "p_value"]))


def _texts(hypothesis: Hypothesis) -> list[str]:
    texts = list(hypothesis) if pd.api.types.is_list_like(hypothesis) else [hypothesis]
    if not texts or not all(isinstance(text, str) and text.strip() for text in texts):
        raise ValueError(f"Name the terms to test, such as 'carrier:sex', not {hypothesis!r}.")
    return list(map(str, texts))


def _weights(text: str, names: list[str]) -> Floats:
    """One row of weights on the summary's rows for each thing that `text` says is 0."""
    if text in names:
        return _rows_of(text, names)
    sides = [_sum(side, names) for side in split_outside_brackets(text, "=") if side.strip()]
    if len(sides) == 1:
        return sides[0]
    return np.vstack([_combined([left, -right], text) for left, right in pairwise(sides)])


def _sum(text: str, names: list[str]) -> Floats:
    if text.strip() == "0":
        return np.zeros((1, len(names)))
    parts = []
    for added in split_outside_brackets(text, "+"):
        for place, term in enumerate(split_outside_brackets(added, "-")):
            if term.strip():
                parts.append((-1 if place else 1) * _rows_of(term.strip(), names))
    return _combined(parts, text)


def _combined(parts: list[Floats], text: str) -> Floats:
    """Terms with several rows are paired row by row."""
    if not parts or len({len(part) for part in parts} - {1}) > 1:
        raise ValueError(f"The terms of {text!r} have different numbers of rows; see summary().")
    return np.sum(np.broadcast_arrays(*parts), axis=0)


def _rows_of(term: str, names: list[str]) -> Floats:
    found = [name == term for name in names]
    if not any(found):
        found = [_belongs(name, term) for name in names]
    if not any(found):
        raise ValueError(
            f"The test names {term!r}, but the terms are {listing(names, most=20)}."
            + suggestion(term, names)
        )
    return np.eye(len(names))[found]


def _belongs(row: str, term: str) -> bool:
    """Whether a row of the summary is part of a term, whose factors may be in any order."""
    (disease, _, row), (asked, _, term) = row.rpartition("::"), term.rpartition("::")
    has, wanted = (split_outside_brackets(text.replace(" ", ""), ":") for text in (row, term))
    if asked not in ("", disease) or len(has) != len(wanted):
        return False
    return all(any(factor in _spellings(part) for part in has) for factor in wanted)


def _spellings(factor: str) -> set[str]:
    """`C(site)[T.B]` also answers to `C(site)` and `site`, and `bands(40,60)[60+]` to `bands`."""
    call = re.sub(r"\[[^\[]*\]$", "", factor)
    function, _, arguments = call.partition("(")
    return {factor, call, function, re.split("[,)]", arguments)[0]} - {""}


def _wald(spread: Spread, is_bootstrap: bool, weights: Floats) -> tuple[float, int, float]:
    """The statistic, its degrees of freedom and the p-value."""
    df = int(np.linalg.matrix_rank(weights))
    if np.isnan(spread.estimate).any():
        return np.nan, df, np.nan
    draws = spread.draws()
    if isinstance(spread, DrawnSpread) and spread.unbounded is not None:
        draws = draws[(spread.unbounded == 0).all(axis=1)]
    if np.isnan(spread.se).any():
        warn(
            "This test has no result, because a ratio in it has no standard error, as when it "
            "runs off to 0 or infinity in many resamples. Use bp.compare."
        )
        return np.nan, df, np.nan
    if len(draws) < df + 10:
        raise ValueError(f"{len(draws)} resamples are too few for this test. Draw 200 or more.")
    if isinstance(spread, NormalSpread):
        covariance = spread.loadings.T @ spread.loadings
    else:
        covariance = np.atleast_2d(np.cov(draws.T))
    sd = np.sqrt(np.diag(covariance))
    sd = np.where(sd > 0, sd, np.inf)
    correlation, scores = covariance / np.outer(sd, sd), spread.estimate / sd
    df = int(np.linalg.matrix_rank(correlation, tol=1e-9))
    statistic = float(scores @ np.linalg.pinv(correlation, 1e-9, hermitian=True) @ scores)
    if not is_bootstrap or not df:
        return statistic, df, float(chdtrc(df, statistic))
    # A covariance from a few hundred resamples is itself uncertain, as in Hotelling's test.
    spare = len(draws) - df
    return statistic, df, float(fdtrc(df, spare, statistic * spare / (df * (len(draws) - 1))))
