"""Arithmetic on arrays of addresses, recorded as the machine's steps.

An array is the address of each of its entries. Indexing, joining and broadcasting then only
rearrange addresses while recording, and cost nothing when the steps run. An address is a block's
number and a place in that block; `program.py` decides where the blocks lie.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayespen.arrays import Floats, Ints
from bayespen.inference.compiled import machine
from bayespen.inference.compiled.machine import ADD, AFFINE, DIVIDE, MULTIPLY, SUBTRACT

BLOCK = 2**32


@dataclass(frozen=True)
class Step:
    """One of the machine's operations, or a Python function from arrays to arrays."""

    code: int | Callable[..., Any]
    # The first addresses and the shapes of what it writes and reads.
    outputs: list[tuple[int, tuple[int, ...]]]
    inputs: list[tuple[int, tuple[int, ...]]]
    width: int = 0
    # The addresses that it gathers, and where each run of them ends.
    gathered: Ints | None = None
    ends: Ints | None = None


class Tape:
    """Blocks of memory, and the steps that fill them. Equal steps are recorded once."""

    def __init__(self) -> None:
        self.sizes: list[int] = []
        self.constants: dict[int, Floats] = {}
        self.steps: list[Step] = []
        self._known: dict[Any, Any] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def block(self, shape: tuple[int, ...]) -> Ints:
        """The addresses of a new array."""
        self.sizes.append(int(np.prod(shape)))
        return _run((len(self.sizes) - 1) * BLOCK, shape)

    def constant(self, values: Any) -> Ints:
        """The addresses of known numbers."""
        values = np.asarray(values, dtype=float)
        distinct = values.ravel()[:1] if _uniform(values) else values.ravel()
        key = digest(distinct)
        if key not in self._known:
            self.constants[len(self.sizes)] = distinct
            self._known[key] = len(self.sizes) * BLOCK
            self.sizes.append(len(distinct))
        if len(distinct) == 1:
            return np.broadcast_to(np.int64(self._known[key]), values.shape)
        return _run(self._known[key], values.shape)

    def apply(self, code: int, *operands: Ints) -> Ints:
        """An operation that works entry by entry, with broadcasting."""
        arrays = np.broadcast_arrays(*operands)
        shape, single = arrays[0].shape, [_uniform(array) for array in arrays]
        if not arrays[0].size:
            return arrays[0]
        if all(single):
            arrays = tuple(array.flat[:1] for array in arrays)
        if code in (ADD, MULTIPLY) and (single[0], arrays[0].flat[0]) > (
            single[1],
            arrays[1].flat[0],
        ):
            arrays, single = arrays[::-1], single[::-1]
        result = self._with_number(code, arrays[0], arrays[1], single) if code <= DIVIDE else None
        if result is None:
            result = self.record(code, arrays[0].shape, *arrays)
        return np.broadcast_to(result.reshape(()) if all(single) else result, shape)

    def _with_number(self, code: int, left: Ints, right: Ints, single: list[bool]) -> Ints | None:
        """Arithmetic that a 0 or a 1 makes needless, or that has a number in place of an array."""
        neutral = self.zero if code in (ADD, SUBTRACT) else self.one
        if single[1] and right.flat[0] == neutral:
            return left
        if single[0] and left.flat[0] == neutral and code in (ADD, MULTIPLY):
            return right
        if single[0] == single[1] or (single[0] and code == DIVIDE):
            return None
        if single[0]:
            return self.record(AFFINE, right.shape, right, self.constant(-1.0), left.flat[:1])
        number = right.flat[:1]
        if code in (SUBTRACT, DIVIDE):
            number = self.apply(code, neutral, number)
        slope, shift = (self.one, number) if code in (ADD, SUBTRACT) else (number, self.zero)
        return self.record(AFFINE, left.shape, left, slope, shift)

    def cumulative_sum(self, values: Ints) -> Ints:
        """Along the last axis."""
        rows = values.reshape(-1, values.shape[-1])
        if len(rows) <= rows.shape[1]:
            sums = [self.record(machine.CUMSUM, row.shape, row) for row in rows]
            return np.reshape(sums, values.shape)
        sums = [rows[:, 0]]
        for column in rows.T[1:]:
            sums.append(self.apply(ADD, sums[-1], column))
        return np.transpose(sums).reshape(values.shape)

    def times(self, matrix: Ints, vector: Ints) -> Ints:
        """A matrix times a vector, with the matrix stored along its longer side."""
        rows, width = matrix.shape
        if not matrix.size:
            return self.constant(np.zeros(rows))
        if rows > width:
            return self.record(machine.COLUMNS_TIMES, (rows,), matrix.T, vector, width=width)
        return self.record(machine.ROWS_TIMES, (rows,), matrix, vector, width=width)

    def reduce(self, code: int, rows: Ints) -> Ints:
        """Each row's sum, for `ADD`, or its largest entry, for `MAXIMUM`."""
        count, width = rows.shape
        if 0 < width <= 2 or (0 < width < count and _is_run(rows.T)):
            total = rows[:, 0]
            for column in rows.T[1:]:
                total = self.apply(code, total, column)
            return total
        if code == ADD and width > 16 and _is_run(rows):
            ones = self.constant(np.ones(width))
            return self.record(machine.ROWS_TIMES, (count,), rows, ones, width=width)
        runs = machine.SUM_RUNS if code == ADD else machine.MAX_RUNS
        return self._gather(runs, count, rows.ravel(), np.arange(count + 1) * width)

    def add_at(self, target: Ints, places: Ints, values: Ints) -> Ints:
        """`target`, with each of `values` added at its place in the flattened array."""
        places, values = (part.ravel() for part in np.broadcast_arrays(places, values))
        result, order = target.flatten(), np.argsort(places, kind="stable")
        touched, starts = np.unique(places[order], return_index=True)
        if len(touched) < len(places):
            ends = np.append(starts, len(places))
            places, values = (
                touched,
                self._gather(machine.SUM_RUNS, len(touched), values[order], ends),
            )
        result[places] = self.apply(ADD, result[places], values)
        return result.reshape(target.shape)

    def call(
        self, function: Any, inputs: list[Ints], shapes: list[tuple[int, ...]], name: Any
    ) -> list[Ints]:
        """A Python function's results, which have these shapes. Equal `name`s mean one function."""
        reads = [(self.start_of(array), array.shape) for array in inputs]
        if (key := (name, *reads)) not in self._known:
            self._known[key] = [self.block(shape) for shape in shapes]
            first = len(self.sizes) - len(shapes)
            writes = [((first + at) * BLOCK, shape) for at, shape in enumerate(shapes)]
            self.steps.append(Step(function, writes, reads))
        return list(self._known[key])

    def start_of(self, array: Ints) -> int:
        """The address from which the array's entries lie in order, in a copy if need be."""
        flat = array.ravel()
        if not flat.size:
            return int(self.zero)
        if _is_run(flat):
            return int(flat[0])
        block = int(flat[0]) // BLOCK
        if block not in self.constants or flat.min() // BLOCK != flat.max() // BLOCK:
            return int(self._gather(machine.GATHER, len(flat), flat)[0])
        values = self.constants[block][flat % BLOCK]
        if (key := digest(values)) not in self._known:
            self.constants[len(self.sizes)] = values
            self._known[key] = int(self.block(values.shape)[0])
        return int(self._known[key])

    def record(self, code: int, shape: tuple[int, ...], *inputs: Ints, width: int = 0) -> Ints:
        """The result of one of the machine's steps, whose operands need no broadcasting."""
        starts = [self.start_of(array) for array in inputs]
        key = code, int(np.prod(shape)), width, *starts
        if key not in self._known:
            self._known[key] = int(self.block(shape).flat[0])
            reads: list[Any] = [(start, ()) for start in starts]
            self.steps.append(Step(code, [(self._known[key], shape)], reads, width))
        return _run(self._known[key], shape)

    def _gather(self, code: int, count: int, gathered: Ints, ends: Ints | None = None) -> Ints:
        if not count:
            return gathered[:0]
        key = code, digest(gathered), None if ends is None else digest(ends)
        if key not in self._known:
            self._known[key] = int(self.block((count,))[0])
            self.steps.append(Step(code, [(self._known[key], (count,))], [], 0, gathered, ends))
        return _run(self._known[key], (count,))


def _run(start: int, shape: tuple[int, ...]) -> Ints:
    return np.arange(start, start + int(np.prod(shape)), dtype=np.int64).reshape(shape)


def _is_run(array: Ints) -> bool:
    flat = array.ravel()
    return bool(flat.size and flat[-1] - flat[0] == flat.size - 1 and (np.diff(flat) == 1).all())


def _uniform(array: Any) -> bool:
    return bool(array.size and array.flat[0] == array.flat[-1] and (array == array.flat[0]).all())


def digest(array: Any) -> bytes:
    """Equal for arrays with the same bytes."""
    return hashlib.sha256(np.ascontiguousarray(array).data).digest()
