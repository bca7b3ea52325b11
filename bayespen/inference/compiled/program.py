"""The part of a tape that some outputs need, laid out in one small array and ready to run."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from bayespen.arrays import Floats, Ints
from bayespen.inference.compiled.machine import run
from bayespen.inference.compiled.tape import BLOCK, Step, Tape


class Program:
    """A function from the vector at the addresses `point` to the vector at `result`."""

    def __init__(self, tape: Tape, point: Ints, result: Ints) -> None:
        start = tape.start_of(result)
        steps, last_use = _needed(tape.steps, start // BLOCK)
        kept = [int(point[0]) // BLOCK, *(block for block in last_use if block in tape.constants)]
        self._offsets, size = _lay_out(tape.sizes, steps, kept, last_use)
        self._memory = np.zeros(size)
        for block in kept[1:]:
            self._view(self._memory, block * BLOCK, (tape.sizes[block],))[:] = tape.constants[block]
        self._ends = (int(point[0]), point.shape), (start, result.shape)
        self._parts: list[Any] = []
        for native, group in groupby(steps, lambda step: isinstance(step.code, int)):
            part = list(group)
            self._parts += [self._table(part)] if native else part

    def bind(self) -> Callable[[Floats], Floats]:
        """The function, with a memory of its own. Each call overwrites the last one's result."""
        memory = self._memory.copy()
        point, result = (self._view(memory, *end) for end in self._ends)
        calls = [
            partial(
                _call,
                part.code,
                *([self._view(memory, *at) for at in side] for side in (part.inputs, part.outputs)),
            )
            if isinstance(part, Step)
            else partial(run, part[0], memory, part[1])
            for part in self._parts
        ]

        def function(values: Floats) -> Floats:
            point[:] = values
            for call in calls:
                call()
            return result

        return function

    def map(self, points: Floats) -> Floats:
        """The result for each row."""
        function, results = self.bind(), np.empty((len(points), *self._ends[1][1]))
        for point, result in zip(points, results, strict=True):
            result[:] = function(point)
        return results

    def _place(self, addresses: Any) -> Any:
        return self._offsets[addresses // BLOCK] + addresses % BLOCK

    def _view(self, memory: Floats, address: int, shape: tuple[int, ...]) -> Floats:
        start = self._place(address)
        return memory[start : start + int(np.prod(shape))].reshape(shape)

    def _table(self, steps: list[Step]) -> tuple[Any, Any]:
        """The machine's `steps` and `indices`."""
        indices: list[Any] = [np.empty(0, dtype=np.int64)]
        table, used = np.zeros((len(steps), 7), dtype=np.uint64), 0
        for row, step in zip(table, steps, strict=True):
            ((out, shape),) = step.outputs
            operands = [self._place(address) for address, _ in step.inputs]
            if step.gathered is not None:
                for part in [
                    self._place(step.gathered),
                    *([] if step.ends is None else [step.ends]),
                ]:
                    operands.append(used)
                    indices.append(part)
                    used += len(part)
            entries: list[Any] = [
                step.code,
                np.prod(shape),
                step.width,
                self._place(out),
                *operands,
            ]
            row[: len(entries)] = entries
        return table, np.concatenate(indices).astype(np.uint32)


def _call(function: Any, inputs: list[Floats], outputs: list[Floats]) -> None:
    for output, values in zip(outputs, function(*inputs), strict=True):
        output[...] = values


def _needed(steps: list[Step], result: int) -> tuple[list[Step], dict[int, Step | None]]:
    """The steps that lead to a block, and the last of them to read each block."""
    needed: list[Step] = []
    last_use: dict[int, Step | None] = {result: None}
    for step in reversed(steps):
        if any(address // BLOCK in last_use for address, _ in step.outputs):
            needed.append(step)
            read = [address // BLOCK for address, _ in step.inputs]
            if step.gathered is not None:
                read += np.flatnonzero(np.bincount(step.gathered // BLOCK)).tolist()
            for block in read:
                last_use.setdefault(block, step)
    return needed[::-1], last_use


def _lay_out(
    sizes: list[int], steps: list[Step], kept: list[int], last_use: dict[int, Step | None]
) -> tuple[Ints, int]:
    """Each block's offset, and the memory's size. Reused room stays in the processor's cache."""
    offsets, size = np.zeros(len(sizes), dtype=np.int64), 0
    for block in kept:
        offsets[block], size = size, size + sizes[block]
    finished: dict[int, list[int]] = defaultdict(list)
    vacant: dict[int, list[int]] = defaultdict(list)
    for block in last_use.keys() - set(kept):
        finished[id(last_use[block])].append(block)
    for step in steps:
        for block in (address // BLOCK for address, _ in step.outputs):
            if not vacant[sizes[block]]:
                vacant[sizes[block]], size = [size], size + sizes[block]
            offsets[block] = vacant[sizes[block]].pop()
        for block in finished[id(step)]:
            vacant[sizes[block]].append(offsets[block])
    if size >= BLOCK:
        raise MemoryError("This study is too large to sample. Round its ages.")
    return offsets, size
