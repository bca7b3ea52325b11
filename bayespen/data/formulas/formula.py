"""Parse a formula, and lay out its matrix's columns as formulaic does.

formulaic supplies the grammar and decides which levels an interaction needs. It never sees the
data or evaluates a factor: `expressions` does that.
"""

import itertools
import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import pandas as pd

from bayespen.data.formulas.age_factors import Bands
from bayespen.data.formulas.expressions import (
    ALLOWED,
    Expression,
    column_expression,
    parse_expression,
)
from bayespen.data.formulas.pooled import split_pooled
from bayespen.data.limits import MAX_FORMULA_LENGTH, MAX_TERMS
from bayespen.errors import DataError
from bayespen.storable import storable

# A matrix column is a product of factors. Each is (factor, level), with level -1 for a number.
# For `bs`, the level is the spline's column.
Product = tuple[tuple[int, int], ...]

_MOST_INTERACTING = 6
# Each exposure doubles the phases that someone can be in.
_MOST_EXPOSURES = 4


@storable("FormulaFactor")
@dataclass(frozen=True)
class Factor:
    """A column or an expression in a formula, with its levels if it is categorical."""

    text: str
    is_column: bool
    levels: tuple[str, ...] | None = None
    reference: int = 0

    @property
    def expression(self) -> Expression:
        """How to compute the factor."""
        return column_expression(self.text) if self.is_column else parse_expression(self.text)


@storable("FormulaGroup")
@dataclass(frozen=True)
class Group:
    """A pooled term: the product of `slope`, or 1, has an effect for each level of `by`."""

    slope: tuple[Factor, ...]
    by: tuple[str, ...]

    @property
    def name(self) -> str:
        """Such as `carrier | variant`."""
        return f"{':'.join(factor.text for factor in self.slope) or 1} | {':'.join(self.by)}"


def formula_variables(text: str | None) -> tuple[str, ...]:
    """The column names in a formula, in order. Raises if it holds anything that is not allowed."""
    names = _variables(parse_formula(text)[0])
    for group in pooled_groups(text):
        names += _variables(group.slope) + group.by
    return tuple(dict.fromkeys(names))


def start_ages(text: str | None) -> tuple[str, ...]:
    """The columns that `after` reads."""
    factors = parse_formula(text)[0]
    names = _variables(factor for factor in factors if factor.expression.is_exposure)
    others = _variables(factor for factor in factors if not factor.expression.is_exposure)
    for name in set(names) & set(others):
        raise ValueError(f"{name!r} cannot be both inside after() and a covariate of the formula.")
    if len(names) > _MOST_EXPOSURES:
        raise ValueError(f"a formula may have at most {_MOST_EXPOSURES} different after() terms.")
    return names


def pooled_variables(text: str | None) -> tuple[str, ...]:
    """The columns whose levels only pooled terms use."""
    fixed = _variables(parse_formula(text)[0])
    names = (name for group in pooled_groups(text) for name in group.by if name not in fixed)
    return tuple(dict.fromkeys(names))


def optional_levels(text: str | None) -> tuple[str, ...]:
    """Those of them that may be blank, since they only group a slope, such as the carriers'."""
    everyones = {name for group in pooled_groups(text) if not group.slope for name in group.by}
    return tuple(name for name in pooled_variables(text) if name not in everyones)


def genes_behind(name: str, formulas: Iterable[str], genes: Collection[str]) -> set[str]:
    """The genes that a variable is joined to, or none if it also acts without one."""
    found: set[str] = set()
    for text in formulas:
        factors, terms = parse_formula(text)
        products = [[factors[at] for at in term] for term in terms]
        if any(name in (*_variables(group.slope), *group.by) for group in pooled_groups(text)):
            return set()
        for product in (product for product in products if name in _variables(product)):
            joined = {f.text for f in product if f.is_column and f.text in genes}
            if not joined:
                return set()
            found |= joined
    return found


def pooled_groups(text: str | None) -> tuple[Group, ...]:
    """The pooled terms. As in Bambi, `(x | g)` is `(1 | g)` and an independent `(0 + x | g)`."""
    groups: list[Group] = []
    for left, by in split_pooled(_checked(text))[1]:
        slopes, removed = re.subn(r"^(0|-\s*1)\s*\+|(\+\s*0|-\s*1)$", "", left)
        factors, terms = parse_formula(slopes)
        groups += [] if removed else [Group((), by)]
        groups += [Group(tuple(factors[at] for at in term), by) for term in terms]
    return tuple(dict.fromkeys(groups))


def parse_formula(text: str | None) -> tuple[tuple[Factor, ...], tuple[tuple[int, ...], ...]]:
    """A formula's factors, and its terms as indices into them, less intercept and pooled terms."""
    text = split_pooled(_checked(text))[0]
    if text in ("", "1"):
        return (), ()
    if text.isidentifier():
        return (Factor(text, is_column=True),), ((0,),)
    return _parse(text)


def _checked(text: str | None) -> str:
    if text is not None and not isinstance(text, str):
        raise ValueError(f"formula must be text such as 'carrier * sex', not {text!r}.")
    text = (text or "").strip().removeprefix("~").strip()
    if len(text) > MAX_FORMULA_LENGTH:
        raise ValueError(f"the formula is longer than {MAX_FORMULA_LENGTH:,} characters.")
    return text


def _variables(factors: Iterable[Factor]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for item in factors for name in item.expression.variables))


@lru_cache(maxsize=64)
def _parse(text: str) -> tuple[tuple[Factor, ...], tuple[tuple[int, ...], ...]]:
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    try:
        _most_terms(DefaultFormulaParser().get_ast(text))
        parsed: Any = Formula(text)
    except Exception as error:  # formulaic lets several built-in errors through
        reason = re.split(r"\n|⧛", str(error))[0].strip() or "it is nested too deeply"
        raise ValueError(
            f"the formula {text[:200]!r} cannot be used: {reason.rstrip('.')}. {ALLOWED}"
        ) from None
    if not any(str(term) == "1" for term in parsed):
        raise ValueError(
            f"the formula {text!r} removes the intercept, whose place the baseline hazard takes. "
            "Leave out the '0 +' or '- 1'."
        )
    positions: dict[Factor, int] = {}
    terms = []
    for term in parsed:
        if str(term) == "1":
            continue
        factors = [Factor(item.expr, item.eval_method.value == "lookup") for item in term.factors]
        for factor in factors:
            if not factor.is_column:
                parse_expression(factor.text)
        if len(factors) > _MOST_INTERACTING:
            raise ValueError(f"a term may join {_MOST_INTERACTING} factors, and {term} has more.")
        terms.append(tuple(positions.setdefault(factor, len(positions)) for factor in factors))
    return tuple(positions), tuple(terms)


def _most_terms(node: Any) -> int:
    """A bound on the work of expanding a formula, which `a * b * c * ...` doubles at each step."""
    if not hasattr(node, "operator"):
        return 1
    symbol, sizes = node.operator.symbol, [_most_terms(argument) for argument in node.args]
    if symbol in ("~", "|", ".", "["):
        raise ValueError(f"{symbol!r} has no place here; write only the covariates")
    if symbol in ("**", "^"):
        power = str(getattr(node.args[1], "token", ""))
        if not power.isdigit() or int(power) > _MOST_INTERACTING:
            raise ValueError(f"a power of terms must be a whole number up to {_MOST_INTERACTING}")
        size = sizes[0] ** int(power)
    else:
        size = {":": math.prod(sizes), "*": math.prod(sizes) + sum(sizes)}.get(symbol, sum(sizes))
    if size > 4 * MAX_TERMS:
        raise ValueError(f"it expands to too many terms, and the limit is {MAX_TERMS}")
    return size


def lay_out(
    factors: tuple[Factor, ...], terms: tuple[tuple[int, ...], ...]
) -> tuple[tuple[str, ...], tuple[Product, ...]]:
    """The names of the matrix's columns, and the product of factors that each one is.

    The baseline holds whatever depends on age alone, as it holds the intercept. So such a term is
    implied, and has no column.
    """
    by_age = {at for at, factor in enumerate(factors) if factor.expression.by_age}
    for at in by_age:
        if all(set(term) <= by_age for term in terms if at in term):
            raise ValueError(
                f"{factors[at].text} alone is the same for everyone, and the baseline already "
                f"follows age. Join it to a gene or covariate, as in 'carrier:{factors[at].text}'."
            )
    terms = tuple(dict.fromkeys([*((at,) for at in sorted(by_age)), *terms]))
    names: list[str] = []
    products = []
    for scoped in _scoped_terms(tuple(item.levels is not None for item in factors), terms):
        if {at for at, _ in scoped} <= by_age:
            continue
        choices = [_choices(factors[at], at, reduced) for at, reduced in scoped]
        if len(names) + math.prod(map(len, choices)) > MAX_TERMS:
            term = ":".join(factors[at].text for at, _ in scoped)
            raise DataError(
                f"with {term!r} the formula has more than {MAX_TERMS} coefficients, the limit. "
                "Merge levels or leave out interactions."
            )
        for backwards in itertools.product(*reversed(choices)):  # the first factor varies fastest
            names.append(":".join(name for name, _ in reversed(backwards)))
            products.append(tuple(part for _, part in reversed(backwards)))
    return tuple(names), tuple(products)


def _choices(factor: Factor, at: int, reduced: bool) -> list[tuple[str, tuple[int, int]]]:
    expression = factor.expression
    if size := expression.spline_size:
        return [(f"{factor.text}[{column + 1}]", (at, column)) for column in range(size)]
    if factor.levels is None:
        return [(factor.text, (at, -1))]
    fixed = expression.by_age.fixed_levels if isinstance(expression.by_age, Bands) else set()
    if fixed and reduced:
        raise ValueError(
            f"the formula also has a term for all ages beside {factor.text}, so a fixed band's "
            f"ratio would not be 1. Leave that term out, as in 'carrier:{factor.text}'."
        )
    return [
        (f"{factor.text}[{'T.' if reduced else ''}{label}]", (at, level))
        for level, label in enumerate(factor.levels)
        if not (reduced and level == factor.reference) and level not in fixed
    ]


@lru_cache(maxsize=64)
def _scoped_terms(
    categorical: tuple[bool, ...], terms: tuple[tuple[int, ...], ...]
) -> list[list[tuple[int, bool]]]:
    """For each block of columns, its factors and whether each drops its reference level."""
    if all(len(term) == 1 for term in terms):
        return [[(at, True)] for (at,) in terms]
    from formulaic import model_matrix

    stand_ins = pd.DataFrame(
        {
            f"x{at}": pd.Categorical(["a", "b"]) if is_categorical else [0.0, 1.0]
            for at, is_categorical in enumerate(categorical)
        }
    )
    text = " + ".join(":".join(f"x{at}" for at in term) for term in terms)
    spec: Any = model_matrix(text, stand_ins, context={}, output="numpy").model_spec
    return [
        [(int(item.factor.expr[1:]), item.reduced) for item in scoped.factors]
        for row in spec.structure
        for scoped in row.scoped_terms
        if scoped.factors
    ]
