"""Sums of products on four lanes at once, written as the processor's vector instructions.

A workspace is a flat array whose *places* each hold four numbers, one for each lane. A table is a
run of places. It may be a polynomial, whose coefficients then follow one another. Nothing here
checks bounds.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX, _FLAG = ir.IntType(64), ir.IntType(1)
_FUSED = ["contract"]
# This many sums are kept going at once, which fits in the registers.
_AT_ONCE = 12
# With up to this many terms a loop costs as much as its body, and is avoided.
_FEW_TERMS = 16

Places = tuple[int, int, int]


class Product(NamedTuple):
    """out[i] = Σ weight · x[j] · y[k] over the `terms`, with (i, j, k) moved by each repeat."""

    sizes: Places
    terms: dict[Places, float]
    repeats: list[Places]


def product(define: Callable[[int], Product], add: bool = False) -> Any:
    """Decorate a function of the polygene's number of levels, to make it callable in a kernel.

    The call is `(levels, work, out, x, y, count, live)`. `levels` is a tuple of that length.
    The polynomials `out` and `x` have `count` coefficients, and `y` has `live` of them. With `add`,
    the product is added to `out`.
    """

    @intrinsic
    def multiply(
        typing: Any, levels: Any, work: Any, out: Any, x: Any, y: Any, count: Any, live: Any
    ) -> Any:
        form = define(len(levels))

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            code = _Code(context, builder, signature.args[1], arguments[1])
            *tables, count, live = arguments[2:]
            if len(form.terms) > _FEW_TERMS:
                code.polynomials(form, tables, count, live, add)
                return
            with builder.if_else(builder.icmp_signed("==", count, _INDEX(1))) as (plain, longer):
                with plain:
                    code.repeated(form, tables, _FLAG(add))
                with longer:
                    code.polynomials(form, tables, count, live, add)

        return types.void(levels, work, *[types.int64] * 5), emit

    return multiply


def _transposing(to_lanes: bool) -> Any:
    @intrinsic
    def move(
        typing: Any, levels: Any, work: Any, table: Any, base: Any, rows: Any, at: Any, count: Any
    ) -> Any:
        size = person_size(len(levels))

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            code = _Code(context, builder, signature.args[1], arguments[1])
            table, base, rows, at, count = arguments[2:]
            row = context.make_array(signature.args[4])(context, builder, rows).data
            row = builder.gep(row, [builder.mul(at, _INDEX(LANES))])
            own = [builder.load(builder.gep(row, [_INDEX(lane)])) for lane in range(LANES)]
            own = [builder.add(base, start) for start in own]
            with code.loop(builder.mul(count, _INDEX(size // LANES))) as block:
                first = builder.add(table, builder.mul(block, _INDEX(LANES)))
                apart = [code.address(builder.add(start, block)) for start in own]
                together = [code.address(first, lane) for lane in range(LANES)]
                sources, targets = (apart, together) if to_lanes else (together, apart)
                for target, vector in zip(targets, code.transposed(sources), strict=True):
                    builder.store(vector, target, align=8)

        return types.void(levels, work, *[types.int64] * 2, rows, *[types.int64] * 2), emit

    return move


# (levels, work, table, base, rows, at, count): between `table` and four people's own tables, which
# start at the places `base + rows[at]` and hold their states side by side.
gather, scatter = _transposing(True), _transposing(False)


def person_size(levels: int) -> int:
    """The number of a person's states, rounded up to fill whole places."""
    return -(-3 * levels // LANES) * LANES


class _Code:
    """Emits instructions on one workspace."""

    def __init__(self, context: Any, builder: Any, kind: Any, work: Any) -> None:
        self.builder = builder
        data = context.make_array(kind)(context, builder, work).data
        self.work = builder.bitcast(data, _VECTOR.as_pointer())

    def address(self, start: Any, offset: int = 0) -> Any:
        return self.builder.gep(self.builder.gep(self.work, [start]), [_INDEX(offset)])

    def load(self, start: Any, offset: int) -> Any:
        return self.builder.load(self.address(start, offset), align=8)

    @contextmanager
    def loop(self, count: Any) -> Iterator[Any]:
        """Yields the index. The body runs at least once."""
        builder, entry = self.builder, self.builder.block
        body, after = (builder.append_basic_block(name) for name in ("body", "after"))
        builder.branch(body)
        builder.position_at_end(body)
        index = builder.phi(_INDEX)
        index.add_incoming(_INDEX(0), entry)
        yield index
        self.fence()
        following = builder.add(index, _INDEX(1))
        index.add_incoming(following, builder.block)
        builder.cbranch(builder.icmp_signed("<", following, count), body, after)
        builder.position_at_end(after)

    def fence(self) -> None:
        """No instruction, but the compiler may neither keep loaded values across it nor unroll.

        It would otherwise load a whole row first, and then lack registers for the sums.
        """
        self.builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)

    def polynomials(
        self, form: Product, tables: list[Any], count: Any, live: Any, add: bool
    ) -> None:
        builder = self.builder
        with self.loop(live) as of_y, self.loop(builder.sub(count, of_y)) as of_x:
            moves = zip(tables, (builder.add(of_x, of_y), of_x, of_y), form.sizes, strict=True)
            starts = [builder.add(at, builder.mul(power, _INDEX(n))) for at, power, n in moves]
            self.repeated(form, starts, builder.icmp_signed(">=", of_y, _INDEX(1 - add)))

    def repeated(self, form: Product, starts: list[Any], adding: Any) -> None:
        builder = self.builder
        if len(form.terms) * len(form.repeats) <= _FEW_TERMS or len(form.repeats) == 1:
            terms = [
                (out + i, x + j, y + k, weight)
                for i, j, k in form.repeats
                for (out, x, y), weight in form.terms.items()
            ]
            self.sums(terms, starts, adding)
            return
        outs, stride = [repeat[0] for repeat in form.repeats], form.repeats[1]
        with self.loop(_INDEX(len(outs))) as repeat:
            if all(at == tuple(r * n for n in stride) for r, at in enumerate(form.repeats)):
                moves = [builder.mul(repeat, _INDEX(n)) for n in stride]
            else:
                moves = [self.look_up(column, repeat) for column in zip(*form.repeats, strict=True)]
                again = self.look_up([out in outs[:r] for r, out in enumerate(outs)], repeat)
                adding = builder.or_(adding, builder.trunc(again, _FLAG))
            moved = [builder.add(start, move) for start, move in zip(starts, moves, strict=True)]
            self.sums([(*at, weight) for at, weight in form.terms.items()], moved, adding)

    def look_up(self, values: Any, index: Any) -> Any:
        module, kind = self.builder.module, ir.ArrayType(_INDEX, len(values))
        table = ir.GlobalVariable(module, kind, module.get_unique_name("repeats"))
        table.linkage, table.global_constant = "internal", True
        table.initializer = kind([*map(int, values)])
        return self.builder.load(self.builder.gep(table, [_INDEX(0), index]))

    def sums(self, terms: list[Any], starts: list[Any], adding: Any) -> None:
        builder, (out, x, y) = self.builder, starts
        # A workspace begins with zeros, so that setting is adding to those.
        before, fresh = builder.select(adding, out, _INDEX(0)), adding == _FLAG(False)
        results = sorted({term[0] for term in terms})
        for first in range(0, len(results), _AT_ONCE):
            block = results[first : first + _AT_ONCE]
            totals = {i: _VECTOR([-0.0] * LANES) if fresh else self.load(before, i) for i in block}
            wanted = sorted((term for term in terms if term[0] in totals), key=lambda t: t[1])
            for j, group in groupby(wanted, lambda term: term[1]):
                left = self.load(x, j)
                for i, _, k, weight in group:
                    term = builder.fmul(left, self.load(y, k), flags=_FUSED)
                    if weight != 1:
                        term = builder.fmul(term, _VECTOR([float(weight)] * LANES), flags=_FUSED)
                    totals[i] = builder.fadd(totals[i], term, flags=_FUSED)
                if len(wanted) > 4 * _AT_ONCE:
                    self.fence()
            for i, total in totals.items():
                builder.store(total, self.address(out, i), align=8)

    def transposed(self, addresses: list[Any]) -> list[Any]:
        def pick(left: Any, right: Any, *lanes: int) -> Any:
            mask = ir.VectorType(ir.IntType(32), LANES)(list(lanes))
            return self.builder.shuffle_vector(left, right, mask)

        a, b, c, d = (self.builder.load(address, align=8) for address in addresses)
        pairs = [(pick(a, b, *half), pick(c, d, *half)) for half in [(0, 4, 2, 6), (1, 5, 3, 7)]]
        return [pick(*pair, *half) for half in [(0, 1, 4, 5), (2, 3, 6, 7)] for pair in pairs]
