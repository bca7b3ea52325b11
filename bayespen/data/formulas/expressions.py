"""The arithmetic that a formula may hold, and its evaluation.

Formulas are interpreted here node by node and never given to `eval`, so neither a formula nor a
saved fit can run code.
"""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats
from bayespen.data.formulas.age_factors import Bands, Slope, started
from bayespen.data.table.values import key_of, text_of
from bayespen.errors import DataError, listing, suggestion
from bayespen.splines import SplineBasis

_FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_DEEPEST = 40
ALLOWED = (
    "A formula may hold column names (in backticks if they have spaces), C(x), "
    f"C(x, contr.treatment('level')), I(arithmetic), {', '.join(_FUNCTIONS)}, center, scale, "
    "bs(x, df=4), bands(40, 60), slope(50), after(column), and pooled terms such as (1 | centre)."
)
_SPLINE_SIZES = range(3, 21)


@dataclass(frozen=True)
class Scope:
    """Columns by name, and each `center` or `scale`'s mean and divisor, or `bs`'s knots.

    Given `weights`, the columns are the sample, and absent `moments` are computed and stored.
    """

    columns: Mapping[str, Any]
    moments: dict[str, tuple[float, ...]]
    weights: Floats | None = None


Evaluator = Callable[[Scope], Any]


@dataclass(frozen=True)
class Expression:
    """One factor of a formula. `reference` and `levels` are the options of its `C()`, if any."""

    evaluate: Evaluator
    variables: tuple[str, ...]
    categorical: bool = False
    reference: str | None = None
    levels: tuple[str, ...] | None = None
    bare_column: str | None = None  # the column, if nothing is computed from it
    # What the factor is, if it is not a plain number or level. `evaluate` gives 1 for the first.
    by_age: Bands | Slope | None = None
    is_exposure: bool = False
    spline_size: int = 0  # `evaluate` then gives this many columns


def column_expression(name: str) -> Expression:
    """A factor that is just a column."""
    return Expression(lambda scope: scope.columns[name], (name,), bare_column=name)


@lru_cache(maxsize=256)
def parse_expression(text: str) -> Expression:
    """Check a factor such as `log(dose + 1)` or `C(site)`, without evaluating anything."""
    return _Parser(text).parse()


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.quoted: dict[str, str] = {}
        self.variables: dict[str, None] = {}
        self.n_moments = 0

    def refusal(self) -> ValueError:
        return ValueError(f"the formula cannot hold {self.text[:80]!r}. {ALLOWED}")

    def parse(self) -> Expression:
        def stand_in(match: re.Match[str]) -> str:
            if match[1] is None:  # a string, in which a backtick is only a character
                return match[0]
            name = f"_quoted_{len(self.quoted)}_"
            self.quoted[name] = match[1]
            return name

        try:
            source = re.sub(r"`([^`]*)`|'[^']*'|\"[^\"]*\"", stand_in, self.text)
            node = ast.parse(source.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.refusal() from None
        if isinstance(node, ast.Call) and (special := self.special(node)):
            return special
        options: dict[str, Any] = {}
        if isinstance(node, ast.Call) and _dotted(node.func) == "C" and node.args:
            options = self.categorical_options(node)
            node = node.args[0]
        evaluate = self.compile(node, 0)
        if not self.variables:
            raise self.refusal()
        if isinstance(node, ast.Name):
            options["bare_column"] = next(iter(self.variables))
        return Expression(evaluate, tuple(self.variables), **options)

    def special(self, call: ast.Call) -> Expression | None:
        """The functions that make a whole factor, and cannot stand inside arithmetic."""
        keywords = {item.arg: item.value for item in call.keywords}
        match _dotted(call.func), call.args, list(keywords):
            case "bands", edges, [] | ["fixed"]:
                fixed = keywords.get("fixed", ast.List([]))
                labels = tuple(map(self.level, getattr(fixed, "elts", [fixed])))
                edges = getattr(edges[0], "elts", edges) if len(edges) == 1 else edges
                bands = Bands(tuple(map(self.number, edges)), labels)
                return Expression(lambda scope: 1.0, (), by_age=bands)
            case "slope", [origin], []:
                return Expression(lambda scope: 1.0, (), by_age=Slope(self.number(origin)))
            case "after", [ast.Name(id=identifier)], []:
                name = self.quoted.get(identifier, identifier)
                return Expression(
                    lambda scope: scope.columns.get(started(name), 0.0), (name,), is_exposure=True
                )
            case "bs", [argument], [] | ["df"]:
                return self.spline(argument, self.number(keywords.get("df", ast.Constant(4))))
        return None

    def number(self, node: ast.expr) -> float:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return float(node.value)
        raise self.refusal()

    def spline(self, node: ast.expr, size: float) -> Expression:
        """Cubic B-splines with knots at quantiles, less the first, as R's `bs` makes them."""
        if size not in _SPLINE_SIZES:
            raise ValueError(f"in {self.text[:80]!r}, df must be a whole number from 3 to 20.")
        operand = self.apply(np.positive, [node], 0)
        if not self.variables:
            raise self.refusal()

        def evaluate(scope: Scope) -> Floats:
            values = operand(scope)
            if not np.isfinite(values).all():
                return values  # The caller says where it is undefined.
            if self.text not in scope.moments and scope.weights is not None:
                values = np.broadcast_to(values, scope.weights.shape)
                shares = np.linspace(0, 1, int(size) - 1)
                knots = np.quantile(values, shares, weights=scope.weights, method="inverted_cdf")
                if not (np.diff(knots) > 0).all():
                    raise DataError(
                        f"{self.text!r} needs more distinct values than its column has. Lower df, "
                        "or leave bs() out."
                    )
                scope.moments[self.text] = tuple(knots.tolist())
            knots = np.array(scope.moments[self.text])
            # A cubic is no guide outside the sample, so the effect stays level there.
            return SplineBasis(knots).b_splines(np.clip(values, knots[0], knots[-1]))[..., 1:]

        return Expression(evaluate, tuple(self.variables), spline_size=int(size))

    def categorical_options(self, call: ast.Call) -> dict[str, Any]:
        options: dict[str, Any] = {"categorical": True}
        given = [("contrasts", node) for node in call.args[1:]]
        for name, node in given + [(str(item.arg), item.value) for item in call.keywords]:
            if name == "levels" and isinstance(node, ast.List | ast.Tuple):
                options["levels"] = tuple(map(self.level, node.elts))
            elif (
                name == "contrasts"
                and "reference" not in options
                and isinstance(node, ast.Call)
                and _dotted(node.func) in ("contr.treatment", "Treatment")
                and len(node.args) + len(node.keywords) == 1
                and all(item.arg in ("base", "reference") for item in node.keywords)
            ):
                options["reference"] = self.level(*node.args, *(k.value for k in node.keywords))
            else:
                raise self.refusal()
        return options

    def level(self, node: ast.expr) -> str:
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return "-" + self.level(node.operand)
        if isinstance(node, ast.Constant) and isinstance(node.value, str | int | float):
            return text_of(int(node.value) if isinstance(node.value, bool) else node.value)
        raise self.refusal()

    def compile(self, node: ast.expr, depth: int) -> Evaluator:
        if depth > _DEEPEST:
            raise self.refusal()
        match node:
            case ast.Name(id=identifier):
                name = self.quoted.get(identifier, identifier)
                self.variables[name] = None
                return lambda scope: scope.columns[name]
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                return lambda scope: float(number)
            case ast.Compare(
                left=left,
                ops=[ast.Eq() | ast.NotEq() as op],
                comparators=[ast.Constant(value=str() as level)],
            ):
                return self.is_level(self.compile(left, depth + 1), level, isinstance(op, ast.Eq))
            case (
                ast.BinOp(left=left, op=op, right=right)
                | ast.Compare(left=left, ops=[op], comparators=[right])
            ) if type(op) in _OPERATORS:
                return self.apply(_OPERATORS[type(op)], [left, right], depth)
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
                return self.apply(_OPERATORS[type(sign)], [operand], depth)
            case ast.Call(func=func, args=[argument], keywords=[]):
                function = _dotted(func)
                if function == "I":
                    return self.compile(argument, depth + 1)
                if function in ("center", "scale"):
                    return self.standardize(argument, function == "scale", depth)
                if function.removeprefix("np.") in _FUNCTIONS:
                    return self.apply(_FUNCTIONS[function.removeprefix("np.")], [argument], depth)
        raise self.refusal()

    def apply(self, function: Any, nodes: list[ast.expr], depth: int) -> Evaluator:
        operands = [self.compile(node, depth + 1) for node in nodes]

        def evaluate(scope: Scope) -> Floats:
            values = [operand(scope) for operand in operands]
            for value in values:
                if isinstance(value, pd.Categorical):
                    raise DataError(
                        f"{self.text!r} in the formula needs numbers, but its column holds text "
                        f"({listing(value.categories, 4)})."
                    )
            with np.errstate(all="ignore"):  # the caller reports values that are not finite
                result = np.asarray(function(*values), dtype=float)
            # A comparison would hide that its operand, such as log(-1), is undefined.
            return np.where(np.isnan(values[0]) | np.isnan(values[-1]), np.nan, result)

        return evaluate

    def is_level(self, operand: Evaluator, level: str, equal: bool) -> Evaluator:
        def evaluate(scope: Scope) -> Floats:
            values = operand(scope)
            known = list(values.categories) if isinstance(values, pd.Categorical) else []
            keys = [key_of(name) for name in known]
            if key_of(level) not in keys:
                raise DataError(
                    f"{self.text!r} in the formula names {level!r}, which is not a level of that "
                    f"column.{suggestion(level, known)}"
                )
            return ((values.codes == keys.index(key_of(level))) == equal).astype(float)

        return evaluate

    def standardize(self, node: ast.expr, rescale: bool, depth: int) -> Evaluator:
        operand = self.apply(np.positive, [node], depth)
        self.n_moments += 1
        key = f"{self.n_moments} of {self.text}"

        def evaluate(scope: Scope) -> Floats:
            values = operand(scope)
            with np.errstate(all="ignore"):
                if key not in scope.moments and scope.weights is not None:
                    values, total = (
                        np.broadcast_to(values, scope.weights.shape),
                        scope.weights.sum(),
                    )
                    mean = scope.weights @ values / total
                    spread = np.sqrt(scope.weights @ (values - mean) ** 2 / (total - 1))
                    scope.moments[key] = float(mean), float(spread if rescale and spread > 0 else 1)
                mean, divisor = scope.moments[key]
                return (values - mean) / divisor

        return evaluate


def _dotted(node: ast.expr) -> str:
    """The name in `log` or `np.log`, and nothing for any other node."""
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        return f"{node.value.id}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""
