"""Two operations on short rows of numbers, written as the processor's vector instructions.

Numba unrolls a loop over the polygene's dozen levels but leaves it scalar, which makes the peeling
four times slower. A row is as long as the tuple `like`, and starts at a place in a flat array.
Nothing here checks bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


class _Rows:
    """Emits the loads and stores of rows, for an intrinsic whose first argument is `like`."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder, self.row = builder, ir.VectorType(ir.DoubleType(), signature.args[0].count)
        self.arguments = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.intp)
            for kind, value in zip(signature.args[1:], arguments[1:], strict=True)
        ]

    def _address(self, array: Any, at: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(array, [at]), self.row.as_pointer())

    def load(self, array: Any, at: Any) -> Any:
        return self.builder.load(self._address(array, at), align=8)

    def repeat(self, array: Any, at: Any) -> Any:
        number = self.builder.load(self.builder.gep(array, [at]))
        first = self.builder.insert_element(self.row(None), number, ir.IntType(32)(0))
        everywhere = ir.VectorType(ir.IntType(32), self.row.count)(None)
        return self.builder.shuffle_vector(first, first, everywhere)

    def store(self, array: Any, at: Any, add: Any, products: list[tuple[Any, Any]]) -> None:
        """Write the sum of the products, plus what is there if `add`."""
        total, *rest = (self.builder.fmul(a, b, flags=["contract"]) for a, b in products)
        for product in rest:
            total = self.builder.fadd(total, product, flags=["contract"])
        added = self.builder.fadd(total, self.load(array, at), flags=["contract"])
        total = self.builder.select(self.builder.trunc(add, ir.IntType(1)), added, total)
        self.builder.store(total, self._address(array, at), align=8)


@intrinsic
def mix(
    typing: Any, like: Any, out: Any, at: Any, add: Any, shares: Any, first: Any, gap: Any,
    rows: Any, start: Any, stride: Any, each: Any,
) -> Any:  # fmt: skip
    """out[at:] (+)= Σ shares[first + t·gap] · rows[start + t·stride :], for t < len(each)."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Rows(context, builder, types.void(*signature.args[:-1]), arguments[:-1])
        out, at, add, shares, first, gap, rows, start, stride = code.arguments
        products = []
        for _ in range(each.count):
            products.append((code.repeat(shares, first), code.load(rows, start)))
            first, start = builder.add(first, gap), builder.add(start, stride)
        code.store(out, at, add, products)

    return types.void(like, out, at, add, shares, first, gap, rows, start, stride, each), emit


@intrinsic
def multiply(
    typing: Any, like: Any, out: Any, at: Any, add: Any, one: Any, i: Any, other: Any, j: Any
) -> Any:
    """out[at:] (+)= one[i:] · other[j:]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Rows(context, builder, signature, arguments)
        out, at, add, one, i, other, j = code.arguments
        code.store(out, at, add, [(code.load(one, i), code.load(other, j))])

    return types.void(like, out, at, add, one, i, other, j), emit
