"""A PyTensor graph as steps on a tape, for one data set.

Whatever depends on the data alone is computed here, once. An operation that the machine lacks,
such as peeling or a special function in a user's prior, runs through its own `perform`.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor import subtensor

from bayespen.arrays import Ints
from bayespen.inference.compiled import machine as m
from bayespen.inference.compiled.tape import Tape, digest

# Operations by the names of their classes. These only move the entries of their first input.
_REARRANGING = {"DimShuffle", "Reshape", "Split", "SpecifyShape"}
_REARRANGING |= {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_UNCHANGED = {"ViewOp", "DisconnectedGrad", "ZeroGrad", "ScalarFromTensor", "TensorFromScalar"}
_NATIVE = {"Add": m.ADD, "Sub": m.SUBTRACT, "Mul": m.MULTIPLY, "TrueDiv": m.DIVIDE}
_NATIVE |= {"Maximum": m.MAXIMUM, "LT": m.LESS, "LE": m.AT_MOST, "EQ": m.EQUAL, "Switch": m.WHERE}
_NATIVE |= {"Exp": m.EXP, "Log": m.LOG, "Log1p": m.LOG1P, "Expm1": m.EXPM1, "Sqrt": m.SQRT}
_NATIVE |= {"Pow": m.POWER}
# The others in terms of those: `f(name, *operands)` applies any of either kind.
_COMPOSED: dict[str, Callable[..., Any]] = {
    "Identity": lambda f, x: x,
    "Neg": lambda f, x: f("Sub", 0, x),
    "Sqr": lambda f, x: f("Mul", x, x),
    "Reciprocal": lambda f, x: f("TrueDiv", 1, x),
    "Abs": lambda f, x: f("Maximum", x, f("Neg", x)),
    "Sign": lambda f, x: f("Sub", f("GT", x, 0), f("LT", x, 0)),
    "Minimum": lambda f, x, y: f("Neg", f("Maximum", f("Neg", x), f("Neg", y))),
    "GT": lambda f, x, y: f("LT", y, x),
    "GE": lambda f, x, y: f("LE", y, x),
    "NEQ": lambda f, x, y: f("Sub", 1, f("EQ", x, y)),
    "IsNan": lambda f, x: f("NEQ", x, x),
    "IsInf": lambda f, x: f("EQ", f("Abs", x), np.inf),
    "Sigmoid": lambda f, x: f("Reciprocal", f("Add", 1, f("Exp", f("Neg", x)))),
    "Softplus": lambda f, x: f(
        "Add", f("Maximum", x, 0), f("Log1p", f("Exp", f("Neg", f("Abs", x))))
    ),
    "Log1mexp": lambda f, x: f(
        "Switch",
        f("LT", x, -0.7),
        f("Log1p", f("Neg", f("Exp", x))),
        f("Log", f("Neg", f("Expm1", x))),
    ),
}
# Truth values are 0 and 1.
_LOGICAL = {"AND": "Mul", "OR": "Maximum"}
# A product of matrices is taken as at most this many products with vectors.
_MOST_VECTORS = 64


@dataclass(frozen=True)
class Varying:
    """An array that depends on the parameters, as its entries' addresses."""

    at: Ints


def translate(tape: Tape, outputs: Sequence[Any], given: dict[Any, Any]) -> list[Any]:
    """Each output, as a NumPy value or a `Varying`, from the inputs in either form."""
    values, nodes = dict(given), list(toposort(outputs, blockers=list(given)))
    uses = Counter([*outputs, *(item for node in nodes for item in node.inputs)])

    def value(item: Any) -> Any:
        if item not in values:
            return item.data if hasattr(item, "data") else item.get_value(borrow=True)
        uses[item] -= 1
        return values[item] if uses[item] else values.pop(item)

    for node in nodes:
        results = _results(tape, node, [*map(value, node.inputs)])
        values |= zip(node.outputs, results, strict=True)
    return [*map(value, outputs)]


def addresses(tape: Tape, value: Any) -> Ints:
    """Where a value of either kind stands."""
    return value.at if isinstance(value, Varying) else tape.constant(value)


def _results(tape: Tape, node: Any, inputs: list[Any]) -> list[Any]:
    op, varies = node.op, [isinstance(item, Varying) for item in inputs]
    name = type(op.scalar_op if type(op).__name__ == "Elemwise" else op).__name__
    bare = [item.at if isinstance(item, Varying) else item for item in inputs]
    if isinstance(op, OpFromGraph):
        return translate(tape, op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    if name in ("Second", "Alloc"):
        at = int(name == "Second")
        shape = np.broadcast_shapes(*map(np.shape, bare)) if at else tuple(map(int, bare[1:]))
        spread = np.broadcast_to(bare[at], shape)
        return [Varying(spread) if varies[at] else spread]
    if name == "CheckParameterValue":
        where = partial(_elementwise, tape, "Switch")
        valid = reduce(lambda kept, test: where(test, kept, -np.inf), inputs[1:], inputs[0])
        return [valid]
    if not any(varies) or name in ("Shape", "Shape_i"):
        return _perform(node, bare)
    if name in _UNCHANGED or (name == "Cast" and node.outputs[0].dtype.startswith("float")):
        return inputs
    if name in _REARRANGING and not any(varies[1:]):
        return [Varying(np.asarray(part)) for part in _perform(node, bare)]
    if name in _LOGICAL and node.outputs[0].dtype == "bool":
        name = _LOGICAL[name]
    if name in _NATIVE or name in _COMPOSED:
        return [_elementwise(tape, name, *inputs)]
    result = _structured(tape, name, node, inputs)
    if result is not None:
        return [Varying(np.asarray(result))]
    return _through_python(tape, node, inputs)


def _elementwise(tape: Tape, name: str, *inputs: Any) -> Any:
    f = partial(_elementwise, tape)
    if name in _COMPOSED:
        return _COMPOSED[name](f, *inputs)
    if name == "Switch" and not isinstance(inputs[0], Varying):
        if not any(isinstance(item, Varying) for item in inputs):
            return np.where(*inputs)
        return Varying(np.where(inputs[0], *(addresses(tape, item) for item in inputs[1:])))
    if name == "Pow" and not isinstance(inputs[1], Varying) and np.size(inputs[1]) == 1:
        base, power = inputs[0], np.ravel(inputs[1])[0]
        if power in (1, 2):
            return f("Mul", base, base if power == 2 else np.ones_like(inputs[1]))
    if name in ("Add", "Mul", "Maximum"):
        # The smallest first, so that numbers are combined before they meet arrays.
        parts = sorted((addresses(tape, item) for item in inputs), key=np.size)
        return Varying(reduce(partial(tape.apply, _NATIVE[name]), parts))
    return Varying(tape.apply(_NATIVE[name], *(addresses(tape, item) for item in inputs)))


def _structured(tape: Tape, name: str, node: Any, inputs: list[Any]) -> Ints | None:
    """Joins, sums, products and increments, or None for what the machine cannot do."""
    op, at = node.op, partial(addresses, tape)
    if name == "MakeVector":
        return np.array([*map(at, inputs)])
    if name == "Join":
        axis, parts = (op.axis, inputs) if hasattr(op, "axis") else (int(inputs[0]), inputs[1:])
        return np.concatenate([*map(at, parts)], axis=axis)
    if name in ("Sum", "Max", "Any", "All"):
        x = at(_elementwise(tape, "EQ", inputs[0], 0) if name == "All" else inputs[0])
        axes = list(range(x.ndim) if op.axis is None else op.axis)
        x = np.moveaxis(x, axes, range(x.ndim - len(axes), x.ndim))
        shape = x.shape[: x.ndim - len(axes)]
        rows = x.reshape(int(np.prod(shape)), int(np.prod(x.shape[len(shape) :])))
        total = tape.reduce(m.MAXIMUM if name == "Max" else m.ADD, rows).reshape(shape)
        if name in ("Any", "All"):
            return at(_elementwise(tape, "EQ" if name == "All" else "NEQ", Varying(total), 0))
        return total
    if name == "CumOp" and op.mode == "add" and at(inputs[0]).size:
        x, axis = (at(inputs[0]).ravel(), 0) if op.axis is None else (at(inputs[0]), op.axis)
        return np.moveaxis(tape.cumulative_sum(np.moveaxis(x, axis, -1)), -1, axis)
    if name == "Dot" and all(item.ndim == 2 for item in node.inputs):
        left, right = map(at, inputs)
        if 0 < right.shape[1] <= min(len(left), _MOST_VECTORS):
            return np.transpose([tape.times(left, column) for column in right.T])
        if 0 < len(left) <= _MOST_VECTORS:
            return np.array([tape.times(right.T, row) for row in left])
    dimensions = [item.ndim for item in node.inputs if hasattr(item, "ndim")]
    if name.startswith("Advanced") and set(dimensions) == {1} and isinstance(inputs[-1], Varying):
        x, *increment, index = map(at, inputs)
        if node.inputs[-1].dtype == "bool" or getattr(op, "ignore_duplicates", False):
            return None
        if not increment:
            return tape.record(m.TAKE, index.shape, x, index, width=len(x))
        if not op.set_instead_of_inc:
            added = np.broadcast_to(increment[0], index.shape)
            return tape.apply(
                m.ADD, x, tape.record(m.SPREAD, x.shape, added, index, width=len(index))
            )
    if "IncSubtensor" in name and not any(isinstance(item, Varying) for item in inputs[2:]):
        if getattr(op, "ignore_duplicates", False) and not op.set_instead_of_inc:
            return None
        x, y = map(at, inputs[:2])
        reading = getattr(subtensor, name.replace("Inc", ""))
        read = reading(op.idx_list) if "idx_list" in op.__props__ else reading()
        numbered = np.arange(x.size).reshape(x.shape)
        (places,) = _perform(
            read.make_node(node.inputs[0], *node.inputs[2:]), [numbered, *inputs[2:]]
        )
        if not op.set_instead_of_inc:
            return tape.add_at(x, np.asarray(places), y)
        result = x.flatten()
        result[places] = y
        return result.reshape(x.shape)
    return None


def _through_python(tape: Tape, node: Any, inputs: list[Any]) -> list[Varying]:
    places = [place for place, item in enumerate(inputs) if isinstance(item, Varying)]
    dtypes = [node.inputs[place].dtype for place in places]
    known = [None if place in places else item for place, item in enumerate(inputs)]

    def function(*arrays: Any) -> list[Any]:
        arguments = known.copy()
        for place, array, dtype in zip(places, arrays, dtypes, strict=True):
            arguments[place] = array.astype(dtype, copy=False)
        with np.errstate(all="ignore"):
            return _perform(node, arguments)

    arrays = [inputs[place].at for place in places]
    # Calling it once with made-up values gives the results' shapes.
    trial = getattr(node.op, "trial", 0.5)
    shapes = [*map(np.shape, function(*(np.full(array.shape, trial) for array in arrays)))]
    # Equal calls are made once, as when a gradient comes from the operation that gave the value.
    key = node.op, *map(_name_of, known)
    return [*map(Varying, tape.call(function, arrays, shapes, key))]


def _name_of(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, digest(value)
    return None if value is None else object()


def _perform(node: Any, inputs: list[Any]) -> list[Any]:
    name = type(getattr(node.op, "scalar_op", None)).__name__
    if type(node.op).__name__ == "Elemwise":
        # Small whole numbers are int8 to PyTensor, and NumPy would take their logs in 16 bits.
        dtype = "float64" if "float" in node.outputs[0].dtype else node.outputs[0].dtype
        if dtype == "float64" or name in ("Add", "Mul", "Cast"):
            inputs = [np.asarray(item, dtype=dtype) for item in inputs]
        if name in ("Add", "Mul", "Cast"):  # PyTensor would do these entry by entry in Python.
            return [reduce(np.add if name == "Add" else np.multiply, inputs)]
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return [cell[0] for cell in storage]
