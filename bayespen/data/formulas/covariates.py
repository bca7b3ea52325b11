"""A formula fitted to a sample: its distinct covariate rows, and the matrix for any others."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.formulas.age_factors import Bands, started
from bayespen.data.formulas.estimable import collinear_terms, refuse_many_levels, refuse_numeric_id
from bayespen.data.formulas.expressions import Scope
from bayespen.data.formulas.formula import (
    Factor,
    Group,
    Product,
    formula_variables,
    lay_out,
    parse_formula,
    pooled_groups,
    pooled_variables,
    start_ages,
)
from bayespen.data.formulas.pooled import NO_LEVEL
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
    moments: dict[str, tuple[float, ...]]
    groups: tuple[Group, ...] = ()

    @classmethod
    def build(
        cls,
        text: str | None,
        frame: pd.DataFrame,
        *,
        latent: Mapping[str, Sequence[float]] | None = None,
        weights: Floats | None = None,
        carried: Sequence[str] = (),
        by_genotype: bool = False,
    ) -> tuple["Covariates", Ints]:
        """Fit a formula to the rows of `frame`, and return it with each row's profile index.

        `frame` comes from `Columns.covariates`. `latent` gives the values that each of the
        design's own variables can take, and defaults to `{"carrier": (0, 1)}`; pass `{}` for none.
        `carried` are further variables, which split the curves but have no term. Only a hazard
        `by_genotype` takes pooled terms, and terms that depend on age.
        """
        latent = {"carrier": (0, 1)} if latent is None else latent
        factors, terms = parse_formula(text)
        groups, pooled = pooled_groups(text), pooled_variables(text)
        special = [f.text for f in factors if f.expression.by_age or f.expression.is_exposure]
        if (special := special + [f"({group.name})" for group in groups]) and not by_genotype:
            raise ValueError(
                f"This model's formula cannot hold {listing(special)}. KinCohort, Cohort and "
                "PedigreePenetrance take such terms."
            )
        named = dict.fromkeys([*formula_variables(text), *carried])
        variables = tuple(name for name in named if name not in latent)
        for name, gene in itertools.product(variables, latent):
            if header_key(name) == header_key(gene):
                raise ValueError(f"write {gene!r} in the formula, not {name!r}.")

        sample = {name: _sample_column(frame[name], name in pooled) for name in variables}
        for name in start_ages(text):
            if np.isinf(sample[name]).all():
                raise DataError(
                    f"column {name!r} must hold the age at which the exposure starts, but nobody "
                    f"has one. Take after({name}) out of the formula."
                )
        keys = [getattr(column, "codes", column) for column in sample.values()]
        example: Ints = np.zeros(1, dtype=np.int64)
        index: Ints = np.zeros(len(frame), dtype=np.int64)
        if keys:
            example, index = distinct_rows(*keys)
        counts = np.bincount(index, weights, minlength=1).astype(float)
        columns = {name: column[example] for name, column in sample.items()}

        grid = [dict(zip(latent, row, strict=True)) for row in itertools.product(*latent.values())]
        moments: dict[str, tuple[float, ...]] = {}
        scopes = [Scope(columns | genes, moments, counts) for genes in grid]
        n_rows = max(len(frame), round(counts.sum()))
        factors = tuple(_fit_factor(factor, scopes, n_rows, latent) for factor in factors)
        for group in groups:
            for factor in group.slope:
                _check_slope(_fit_factor(factor, scopes, n_rows, latent), group)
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
                name: tuple(level for level in column.categories if level != NO_LEVEL)
                for name, column in columns.items()
                if isinstance(column, pd.Categorical)
            },
            factors=factors,
            products=products,
            moments=moments,
            groups=groups,
            start_ages=start_ages(text),
            pooled=pooled,
        )
        covariates.__dict__["_sample"] = columns
        if names:
            covariates._refuse_collinear_terms(grid)
        return covariates, index

    def matrix(
        self, profiles: pd.DataFrame | None = None, phase: int = 0, /, **latent_values: Any
    ) -> Floats:
        """The (rows, terms) matrix of `profiles`, by default the sample's, at the latent values.

        A latent value is a number, or one per row. Bit k of `phase` says that the k-th exposure has
        started. Bands and slopes count as 1: `by_age` has their part. The sample's matrices are
        kept and read-only.
        """
        is_sample = profiles is None or profiles is self.profiles
        key = phase, tuple(sorted(latent_values.items()))
        cacheable = is_sample and all(np.isscalar(value) for value in latent_values.values())
        if cacheable and key in self._matrices:
            return self._matrices[key]
        exposed = {started(name): 1.0 * (phase >> k & 1) for k, name in enumerate(self.start_ages)}
        scope, n_rows = self._scope(profiles, latent_values | exposed)
        values = [_factor_values(factor, scope, n_rows) for factor in self.factors]
        matrix = np.empty((n_rows, len(self.terms)))
        for column, product in enumerate(self.products):
            parts = [_part(self.factors[at], values[at], level) for at, level in product]
            matrix[:, column] = reduce(np.multiply, parts)
        if cacheable:
            matrix.flags.writeable = False
            self._matrices[key] = matrix
        return matrix

    def by_age(self, ages: Floats) -> Floats:
        """The (ages, terms) matrix that multiplies `matrix`: 1 for a term that is constant."""
        parts = np.ones((len(ages), len(self.terms)))
        for column, product in enumerate(self.products):
            for at, level in product:
                if function := self.factors[at].expression.by_age:
                    parts[:, column] *= function.at(ages, level)
        return parts

    def slope(self, group: Group, profiles: pd.DataFrame | None, **latent_values: Any) -> Floats:
        """What multiplies a pooled term's effect in each row."""
        scope, n_rows = self._scope(profiles, latent_values)
        values = (_factor_values(factor, scope, n_rows) for factor in group.slope)
        return reduce(np.multiply, values, np.ones(n_rows))

    def factors_of(self, column: int) -> list[Factor]:
        """The factors whose product a term is."""
        return [self.factors[at] for at, _ in self.products[column]]

    @property
    def phases(self) -> range:
        """Each set of exposures that can have started, the empty one first."""
        return range(2 ** len(self.start_ages))

    def warn_about_levels_without_onsets(self, profile_index: Ints, onset_mask: Bools) -> None:
        """Warn about each level, or value of a two-valued covariate, in which nobody has onset."""
        with_onset = np.unique(profile_index[np.asarray(onset_mask, dtype=bool)])
        scope = Scope(self._sample, self.moments)
        for factor in self.factors:
            expression = factor.expression
            is_plain = not (expression.by_age or expression.is_exposure or expression.spline_size)
            if set(expression.variables) & set(self.latent) or not is_plain:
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
        functions = [f.expression.by_age for f in self.factors if f.expression.by_age]
        edges = [edge for function in functions for edge in function.edges]
        # Three ages in each band tell a level from a slope, and from the product of two slopes.
        ends = np.unique([0, *edges, 2 * max(edges, default=50)])
        ages = np.interp(np.arange(3 * len(ends) - 3) / 3, np.arange(len(ends)), ends)
        by_age = self.by_age(ages if functions else ages[:1])
        # Terms that a few thousand rows tell apart need no further look.
        for step in sorted({1, len(self.profiles) // 2000 + 1}, reverse=True):
            cases = itertools.product(self.phases, grid, by_age)
            matrices = (self.matrix(None, p, **genes)[::step] * age for p, genes, age in cases)
            if not (message := collinear_terms(self.terms, matrices)):
                return
        raise DataError(message)

    @cached_property
    def _matrices(self) -> dict[Any, Floats]:
        return {}

    @cached_property
    def _sample(self) -> dict[str, Any]:
        return self._columns(self.profiles)

    def _scope(self, profiles: pd.DataFrame | None, given: dict[str, Any]) -> tuple[Scope, int]:
        """The profiles' columns beside the `given` values, and their number of rows."""
        profiles = self.profiles if profiles is None else profiles
        columns = self._sample if profiles is self.profiles else self._columns(profiles)
        return Scope(columns | given, self.moments), len(profiles)

    def _columns(self, profiles: Any) -> dict[str, Any]:
        columns = {}
        for name in self.variables:
            if name in self.pooled:
                continue
            if name in self.levels:
                levels = [*self.levels[name], NO_LEVEL]
                codes = _level_codes(name, profiles[name].to_numpy(), self.levels[name])
                columns[name] = pd.Categorical.from_codes(codes % len(levels), levels)
            else:
                columns[name] = profiles[name].to_numpy(dtype=float)
        return columns


def _sample_column(series: pd.Series, is_pooled: bool) -> Any:
    """Floats, or a Categorical of the levels that occur."""
    if series.isna().any():
        raise DataError(f"covariate {series.name!r} has missing values.")
    if series.dtype.kind in "iufb":
        return series.to_numpy(dtype=float)
    column = series.array if series.dtype == "category" else pd.Categorical(series)
    present = np.bincount(column.codes, minlength=len(column.categories)) > 0
    if not is_pooled:
        refuse_many_levels(str(series.name), present.sum(), len(series))
    labels = [text_of(level) for level in column.categories[present]]
    codes = column.codes if present.all() else (np.cumsum(present) - 1)[column.codes]
    return pd.Categorical.from_codes(codes, pd.Index(labels), validate=False)


def _fit_factor(
    factor: Factor, scopes: list[Scope], n_rows: int, latent: Mapping[str, Any]
) -> Factor:
    """Find the factor's levels and reference level, if it has any."""
    expression = factor.expression
    if isinstance(expression.by_age, Bands):
        return replace(factor, levels=expression.by_age.labels)
    if not set(expression.variables) & set(latent):
        scopes = scopes[:1]
    n_moments = len(scopes[0].moments)
    values = [expression.evaluate(scope) for scope in scopes]
    if len(scopes) > 1 and len(scopes[0].moments) > n_moments:
        raise ValueError(f"{factor.text!r} cannot be used: a genotype has no known sample mean.")
    if isinstance(values[0], pd.Categorical):
        levels = tuple(level for level in values[0].categories if level != NO_LEVEL)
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


def _check_slope(factor: Factor, group: Group) -> None:
    expression = factor.expression
    if factor.levels or expression.by_age or expression.is_exposure or expression.spline_size:
        raise ValueError(
            f"in ({group.name}), only a gene or a number may stand before the bar, and "
            f"{factor.text!r} is neither. For one level of a column, write I(column == 'level')."
        )


def _part(factor: Factor, values: Any, level: int) -> Any:
    """What a factor adds to the product that makes a column."""
    if level < 0 or factor.expression.by_age:
        return values
    return values[:, level] if factor.expression.spline_size else values == level


def _factor_values(factor: Factor, scope: Scope, n_rows: int) -> Any:
    """Each row's number or splines, or its index into the factor's levels."""
    for name in factor.expression.variables:
        if name not in scope.columns:
            raise ValueError(f"the matrix needs a value for {name!r}.")
    values = factor.expression.evaluate(scope)
    if factor.expression.by_age or np.ndim(values) == 2:
        return values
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
    codes = [-1 if value == NO_LEVEL else find_level(name, value, levels) for value in distinct]
    return np.array(codes, dtype=np.int64)[index]
