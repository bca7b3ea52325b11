"""Run one family's steps on its workspace."""

import numpy as np
from numba import njit

from bayespen.arrays import Floats, Ints
from bayespen.genetics.peeling_steps import CHILD, COUPLES, PARENTS, PERSONS, others
from bayespen.genetics.rows import mix, multiply

Terms = tuple[Ints, Ints, Floats]


_COPIES, _PAIRS = (0,) * 3, (0,) * 9
_ADD, _SET = True, False
# A term this far below a sum, in logarithms, is lost in its rounding.
_NEGLIGIBLE = 45.0


@njit(cache=True)
def sweep(
    work: Floats,
    steps: Ints,
    forms: Terms,
    passed: tuple[Floats, Floats, Floats],
    spare: Floats,
    levels: tuple[int, ...],
    sums: tuple[int, ...],
) -> None:
    """Every step can be run from its terms. The commonest have shorter ways to the same sums.

    Those apply Mendel's table and the polygene's kernel one after the other. A person's table is
    3 rows of `levels`, and a couple's 9 rows of `sums`. Only the lengths of these tuples matter,
    which Numba so knows when it compiles.
    """
    first_term, terms, weights = forms
    copies_passed, levels_passed, levels_received = passed
    short, long = len(levels), len(sums)
    # `spare` holds a row for each number of copies, a couple's table, and a row between zeros.
    by_pair, padded = 3 * long, 12 * long + short
    for row in range(len(steps)):
        kind, out, x, y = steps[row, 0], steps[row, 1], steps[row, 2], steps[row, 3]
        if kind == 3 * CHILD or kind == 3 * CHILD + 2:  # from a child to the couple
            couple, child = (y, x) if kind == 3 * CHILD else (x, y)
            for g in range(3):
                mix(
                    sums,
                    spare,
                    g * long,
                    _SET,
                    work,
                    child + g * short,
                    1,
                    levels_received,
                    0,
                    long,
                    levels,
                )
            for pair in range(9):
                mix(sums, spare, by_pair, _SET, copies_passed, 3 * pair, 1, spare, 0, long, _COPIES)
                multiply(
                    sums, work, out + pair * long, _ADD, work, couple + pair * long, spare, by_pair
                )
        elif kind == 3 * CHILD + 1:  # from the couple to a child
            for at in range(0, 9 * long, long):
                multiply(sums, spare, by_pair + at, _SET, work, x + at, work, y + at)
            for g in range(3):
                mix(sums, spare, 0, _SET, copies_passed, g, 3, spare, by_pair, long, _PAIRS)
                mix(levels, work, out + g * short, _ADD, spare, 0, 1, levels_passed, 0, short, sums)
        elif kind == 3 * PARENTS + 2:  # from the parents to the couple
            for m in range(3):
                for k in range(short):
                    spare[np.uint64(padded + k)] = work[np.uint64(y + m * short + k)]
                for f in range(3):
                    at = out + (3 * f + m) * long
                    mix(sums, work, at, _ADD, work, x + f * short, 1, spare, padded, -1, levels)
        elif kind // 3 == PARENTS:  # from the couple to one parent
            by_own, by_partner = (3 * long, long) if kind == 3 * PARENTS else (long, 3 * long)
            for partner in range(3):
                for own in range(3):
                    at, pair = out + own * short, y + own * by_own + partner * by_partner
                    mix(levels, work, at, _ADD, work, x + partner * short, 1, work, pair, 1, levels)
        elif kind // 3 == COUPLES:
            for at in range(0, 9 * long, long):
                multiply(sums, work, out + at, _ADD, work, x + at, work, y + at)
        elif kind // 3 == PERSONS:
            for at in range(0, 3 * short, short):
                multiply(levels, work, out + at, _ADD, work, x + at, work, y + at)
        else:
            form, target = kind // 3, kind % 3
            a, b = others(target)
            for t in range(np.uint64(first_term[form]), np.uint64(first_term[form + 1])):
                product = weights[t] * work[x + terms[t, a]] * work[y + terms[t, b]]
                work[out + terms[t, target]] += product


@njit(cache=True)
def sweep_logs(work: Floats, steps: Ints, forms: Terms) -> None:
    """`sweep` on the logarithms of all tables."""
    first_term, terms, weights = forms
    for row in range(len(steps)):
        kind, out, x, y = steps[row, 0], steps[row, 1], steps[row, 2], steps[row, 3]
        form, target = kind // 3, kind % 3
        a, b = others(target)
        for t in range(first_term[form], first_term[form + 1]):
            product = work[x + terms[t, a]] + work[y + terms[t, b]]
            at = out + terms[t, target]
            if product > work[at] - _NEGLIGIBLE:
                work[at] = np.logaddexp(work[at], np.log(weights[t]) + product)
