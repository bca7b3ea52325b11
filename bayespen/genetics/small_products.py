"""Products of small matrices, written as the processor's vector instructions.

Numba unrolls a loop over the polygene's dozen levels but leaves it scalar, which makes the peeling
several times slower. Sizes are given as the lengths of tuples, so that they are known when this is
compiled. A matrix is a flat array and the place where it starts. Nothing here checks bounds.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

# This many numbers of a result are summed at once, which fits in the registers.
_AT_ONCE = 48
_FUSED = ["contract"]


class _Code:
    """Emits loads and stores of vectors."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def unpack(self, kinds: Any, values: Any) -> Iterator[Any]:
        """Arrays as pointers and numbers as indices, with the tuples among them opened."""
        for kind, value in zip(kinds, values, strict=True):
            if isinstance(kind, types.BaseTuple):
                parts = [self.builder.extract_value(value, i) for i in range(len(kind))]
                yield from self.unpack(kind, parts)
            elif isinstance(kind, types.Array):
                yield self.context.make_array(kind)(self.context, self.builder, value).data
            elif isinstance(kind, types.CPointer):
                yield value
            else:
                yield self.context.cast(self.builder, value, kind, types.intp)

    def at(self, array: Any, start: Any, *moves: tuple[int, Any]) -> Any:
        """The address of `array[start + Σ count · stride]`."""
        for count, stride in moves:
            stride = start.type(stride) if isinstance(stride, int) else stride
            start = self.builder.add(start, self.builder.mul(start.type(count), stride))
        return self.builder.gep(array, [start])

    def load(self, address: Any, width: int) -> Any:
        vector = ir.VectorType(ir.DoubleType(), width)
        return self.builder.load(self.builder.bitcast(address, vector.as_pointer()), align=8)

    def repeat(self, address: Any, width: int) -> Any:
        number = self.load(address, 1)
        return self.builder.shuffle_vector(
            number, number, ir.VectorType(ir.IntType(32), width)(None)
        )

    def store(self, address: Any, total: Any, add: Any) -> None:
        adding = self.builder.trunc(add, ir.IntType(1))
        zeros = total.type([-0.0] * total.type.count)
        before = self.builder.select(adding, self.load(address, total.type.count), zeros)
        total = self.builder.fadd(total, before, flags=_FUSED)
        self.builder.store(total, self.builder.bitcast(address, total.type.as_pointer()), align=8)


@intrinsic
def matrix_product(typing: Any, sizes: Any, out: Any, add: Any, left: Any, right: Any) -> Any:
    """out = left @ right, or += if `add`. `sizes` has the rows, the inner length and the columns.

    `out` is (array, start), `left` (array, start, from row to row, from column to column) and
    `right` (array, start, from row to row).
    """
    rows, inner, columns = (len(size) for size in sizes)
    width = max(w for w in range(1, columns + 1) if columns % w == 0 and w * rows <= _AT_ONCE)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Code(context, builder)
        values = code.unpack(signature.args[1:], arguments[1:])
        out, at, add, left, first, down, across, right, start, stride = values
        for column in range(0, columns, width):
            totals: list[Any] = [None] * rows
            for t in range(inner):
                vector = code.load(code.at(right, start, (t, stride), (column, 1)), width)
                for r, total in enumerate(totals):
                    share = code.repeat(code.at(left, first, (r, down), (t, across)), width)
                    product = builder.fmul(share, vector, flags=_FUSED)
                    totals[r] = builder.fadd(total, product, flags=_FUSED) if t else product
            for r, total in enumerate(totals):
                code.store(code.at(out, at, (r, columns), (column, 1)), total, add)

    return types.void(sizes, out, add, left, right), emit


@intrinsic
def entry_product(typing: Any, sizes: Any, out: Any, add: Any, left: Any, right: Any) -> Any:
    """out = left * right, or += if `add`. `sizes` has rows and columns; the rest (array, start)."""
    rows, columns = (len(size) for size in sizes)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Code(context, builder)
        out, at, add, left, i, right, j = code.unpack(signature.args[1:], arguments[1:])
        for done in range(0, rows * columns, columns):
            a, b = (
                code.load(code.at(*place, (done, 1)), columns) for place in [(left, i), (right, j)]
            )
            code.store(code.at(out, at, (done, 1)), builder.fmul(a, b, flags=_FUSED), add)

    return types.void(sizes, out, add, left, right), emit


@intrinsic
def scratch(typing: Any, rows: Any, columns: Any) -> Any:
    """A matrix of zeros on the stack, from where the compiler can move it to registers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        block = ir.ArrayType(ir.DoubleType(), len(rows) * len(columns))
        with builder.goto_entry_block():
            zeros = builder.alloca(block)
        builder.store(block(None), zeros)
        return builder.bitcast(zeros, ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(rows, columns), emit
