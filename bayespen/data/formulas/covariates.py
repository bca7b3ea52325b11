"""A formula fitted to a sample: its distinct covariate rows, and the matrix for any others."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.formulas.estimable import collinear_terms, refuse_many_levels, refuse_numeric_id
from bayespen.data.formulas.expressions import Scope
from bayespen.data.formulas.formula import (
    Factor,
    Product,
    formula_variables,
    lay_out,
    parse_formula,
)
from bayespen.data.formulas.strata import Sample, Stratum, find_level
from bayespen.data.limits import MAX_MATRIX_CELLS
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import text_of
from bayespen.errors import DataError, listing, warn
from bayespen.storable import storable

__all__ = ["Covariates", "Stratum"]


@storable("Covariates")
@dataclass(frozen=True, eq=False)
class Covariates(Sample):
    """A formula with the levels and transforms that it took from the sample.

    `terms` names the columns of the matrix, which has no intercept. `products` and `moments` say
    how to compute them.
    """

    terms: tuple[str, ...]
    products: tuple[Product, ...]
    moments: dict[str, tuple[float, float]]

    @classmethod
    def build(
        cls,
        text: str | None,
        frame: pd.DataFrame,
        *,
        latent: Mapping[str, Sequence[float]] | None = None,
        weights: Floats | None = None,
        carried: Sequence[str] = (),
    ) -> tuple["Covariates", Ints]:
        """Fit a formula to the rows of `frame`, and return it with each row's profile index.

        `frame` comes from `Columns.covariates`. `latent` gives the values that each of the
        design's own variables can take, and defaults to `{"carrier": (0, 1)}`; pass `{}` for none.
        `carried` are further variables, which split the curves but have no term.
        """
        latent = {"carrier": (0, 1)} if latent is None else latent
        factors, terms = parse_formula(text)
        named = dict.fromkeys([*formula_variables(text), *carried])
        variables = tuple(name for name in named if name not in latent)
        for name, gene in itertools.product(variables, latent):
            if header_key(name) == header_key(gene):
                raise ValueError(f"write {gene!r} in the formula, not {name!r}.")

        sample = {name: _sample_column(frame[name]) for name in variables}
        keys = [getattr(column, "codes", column) for column in sample.values()]
        example: Ints = np.zeros(1, dtype=np.int64)
        index: Ints = np.zeros(len(frame), dtype=np.int64)
        if keys:
            example, index = distinct_rows(*keys)
        counts = np.bincount(index, weights, minlength=1).astype(float)
        columns = {name: column[example] for name, column in sample.items()}

        grid = [dict(zip(latent, row, strict=True)) for row in itertools.product(*latent.values())]
        moments: dict[str, tuple[float, float]] = {}
        scopes = [Scope(columns | genes, moments, counts) for genes in grid]
        n_rows = max(len(frame), round(counts.sum()))
        factors = tuple(_fit_factor(factor, scopes, n_rows, latent) for factor in factors)
        names, products = lay_out(factors, terms)
        if len(example) * len(names) > MAX_MATRIX_CELLS:
            raise DataError(
                f"{len(example):,} distinct covariate rows times {len(names)} terms is more than "
                f"the limit of {MAX_MATRIX_CELLS:,}. Round the covariates, or use fewer terms."
            )
        covariates = cls(
            formula=(text or "").strip() or "1",
            variables=variables,
            terms=names,
            profiles=pd.DataFrame(
                {name: np.asarray(column) for name, column in columns.items()},
                index=pd.RangeIndex(len(example)),
            ),
            weights=counts,
            latent=tuple(latent),
            levels={
                name: tuple(column.categories)
                for name, column in columns.items()
                if isinstance(column, pd.Categorical)
            },
            factors=factors,
            products=products,
            moments=moments,
        )
        covariates.__dict__["_sample"] = columns
        if names:
            covariates._refuse_collinear_terms(grid)
        return covariates, index

    def matrix(self, profiles: pd.DataFrame | None = None, **latent_values: Any) -> Floats:
        """The (rows, terms) matrix of `profiles`, by default the sample's, at the latent values.

        A latent value is a number, or one per row. The sample's matrices are kept and read-only.
        """
        own = profiles is None or profiles is self.profiles
        key = tuple(sorted(latent_values.items()))
        cacheable = own and all(np.isscalar(value) for value in latent_values.values())
        if cacheable and key in self._matrices:
            return self._matrices[key]
        columns = self._sample if own else self._columns(profiles)
        n_rows = len(self.profiles if profiles is None else profiles)
        scope = Scope(columns | latent_values, self.moments)
        values = [_factor_values(factor, scope, n_rows) for factor in self.factors]
        matrix = np.empty((n_rows, len(self.terms)))
        for column, product in enumerate(self.products):
            parts = [values[at] if level < 0 else values[at] == level for at, level in product]
            matrix[:, column] = reduce(np.multiply, parts)
        if cacheable:
            matrix.flags.writeable = False
            self._matrices[key] = matrix
        return matrix

    def warn_about_levels_without_onsets(self, profile_index: Ints, onset_mask: Bools) -> None:
        """Warn about each level, or value of a two-valued covariate, in which nobody has onset."""
        with_onset = np.unique(profile_index[np.asarray(onset_mask, dtype=bool)])
        scope = Scope(self._sample, self.moments)
        for factor in self.factors:
            if set(factor.expression.variables) & set(self.latent):
                continue
            values = _factor_values(factor, scope, len(self.profiles))
            if factor.levels is not None:
                labels = dict(enumerate(factor.levels))
            else:
                ends = values.min(), values.max()
                if not np.all((values == ends[0]) | (values == ends[1])):
                    continue
                labels = {end: text_of(end) for end in ends}
            found = set(np.unique(values[with_onset]).tolist())
            empty = [label for value, label in labels.items() if value not in found]
            if empty:
                warn(
                    f"covariate {factor.text!r} has no onsets at level {listing(empty)}, so the "
                    "data put no lower limit on the hazard there, and a maximum-likelihood "
                    "coefficient runs off to infinity. Merge levels, or rely on sample()'s priors."
                )

    def _refuse_collinear_terms(self, grid: list[dict[str, float]]) -> None:
        # Terms that a few thousand rows tell apart need no further look.
        for step in sorted({1, len(self.profiles) // 2000 + 1}, reverse=True):
            matrices = (self.matrix(**genes)[::step] for genes in grid)
            if not (message := collinear_terms(self.terms, matrices)):
                return
        raise DataError(message)

    @cached_property
    def _matrices(self) -> dict[Any, Floats]:
        return {}

    @cached_property
    def _sample(self) -> dict[str, Any]:
        return self._columns(self.profiles)

    def _columns(self, profiles: Any) -> dict[str, Any]:
        columns = {}
        for name in self.variables:
            if name in self.levels:
                codes = _level_codes(name, profiles[name].to_numpy(), self.levels[name])
                columns[name] = pd.Categorical.from_codes(codes, list(self.levels[name]))
            else:
                columns[name] = profiles[name].to_numpy(dtype=float)
        return columns


def _sample_column(series: pd.Series) -> Any:
    """Floats, or a Categorical of the levels that occur."""
    if series.isna().any():
        raise DataError(f"covariate {series.name!r} has missing values.")
    if series.dtype.kind in "iufb":
        return series.to_numpy(dtype=float)
    column = series.array if series.dtype == "category" else pd.Categorical(series)
    present = np.bincount(column.codes, minlength=len(column.categories)) > 0
    refuse_many_levels(str(series.name), present.sum(), len(series))
    labels = [text_of(level) for level in column.categories[present]]
    codes = column.codes if present.all() else (np.cumsum(present) - 1)[column.codes]
    return pd.Categorical.from_codes(codes, pd.Index(labels), validate=False)


def _fit_factor(
    factor: Factor, scopes: list[Scope], n_rows: int, latent: Mapping[str, Any]
) -> Factor:
    """Find the factor's levels and reference level, if it has any."""
    expression = factor.expression
    if not set(expression.variables) & set(latent):
        scopes = scopes[:1]
    n_moments = len(scopes[0].moments)
    values = [expression.evaluate(scope) for scope in scopes]
    if len(scopes) > 1 and len(scopes[0].moments) > n_moments:
        raise ValueError(f"{factor.text!r} cannot be used: a genotype has no known sample mean.")
    if isinstance(values[0], pd.Categorical):
        levels = tuple(values[0].categories)
    elif expression.categorical:
        distinct = np.unique(np.concatenate([np.ravel(value) for value in values]))
        refuse_many_levels(expression.variables[0], len(distinct), n_rows)
        levels = tuple(map(text_of, distinct[np.isfinite(distinct)]))
    else:
        if factor.is_column and factor.text not in latent:
            refuse_numeric_id(factor.text, values[0], n_rows)
        return factor
    if len(levels) < 2:
        raise DataError(
            f"covariate {factor.text!r} is constant: everyone has {listing(levels)}. "
            "Take it out of the formula."
        )
    if expression.levels is not None:
        order = _level_codes(factor.text, np.array(expression.levels, dtype=object), levels)
        if sorted(order) != list(range(len(levels))):
            raise DataError(f"{factor.text!r} must list each level once: {listing(levels, 20)}.")
        levels = tuple(levels[at] for at in order)
    reference = 0
    if expression.reference is not None:
        reference = int(_level_codes(factor.text, np.array([expression.reference]), levels)[0])
    return replace(factor, levels=levels, reference=reference)


def _factor_values(factor: Factor, scope: Scope, n_rows: int) -> Any:
    """Each row's number, or its index into the factor's levels."""
    for name in factor.expression.variables:
        if name not in scope.columns:
            raise ValueError(f"the matrix needs a value for {name!r}.")
    values = factor.expression.evaluate(scope)
    if not isinstance(values, pd.Categorical):
        values = np.broadcast_to(np.asarray(values, dtype=float), n_rows)
        undefined = ~(np.abs(values) < 1e100)
        if undefined.any():
            where = " and ".join(
                f"{name} is {text_of(np.broadcast_to(scope.columns[name], n_rows)[undefined][0])}"
                for name in factor.expression.variables
            )
            raise DataError(f"{factor.text!r} in the formula is not a usable number where {where}.")
    return values if factor.levels is None else _level_codes(factor.text, values, factor.levels)


def _level_codes(name: str, values: Any, levels: Sequence[str]) -> Ints:
    if isinstance(values, pd.Categorical):
        index, distinct = values.codes, values.categories
    else:
        index, distinct = pd.factorize(values, use_na_sentinel=False)
    return np.array([find_level(name, value, levels) for value in distinct], dtype=np.int64)[index]
