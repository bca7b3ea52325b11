"""Run one family's steps on its workspace.

Numba's cache notices changes to a kernel's own file only. After an edit here or in
small_products.py, touch the files that call these: peeling.py and drawing.py.
"""

import numpy as np
from numba import njit

from bayespen.arrays import Floats, Ints
from bayespen.genetics.genetic_model import Shape
from bayespen.genetics.peeling_steps import CHILD, COUPLES, ONES, PARENTS, PERSONS, others
from bayespen.genetics.small_products import entry_product, matrix_product, scratch

# The parts of a `PeelingOrder` from `first_term` to `sizes`, and those after.
Terms = tuple[Ints, Ints, Floats, Ints]
Passed = tuple[Ints, Floats, Floats, Floats]

_ONE, _THREE = (0,), (0, 0, 0)
# A term this far below a sum, in logarithms, is lost in its rounding.
_NEGLIGIBLE = 45.0


# Counting references to the arrays would take as long as the steps of one gene.
@njit(cache=True, _nrt=False)
def sweep(shape: Shape, work: Floats, steps: Ints, forms: Terms, passed: Passed) -> None:
    """Every step can be run from its terms. The commonest have shorter ways to the same sums.

    Those apply Mendel's table and the polygene's kernel one after the other. A person's table has
    a short row of levels for each number of copies, and a couple's a long row for each mating.
    """
    (levels, sums, matings), (first_term, terms, weights, sizes) = shape, forms
    mating, copies_passed, levels_passed, levels_received = passed
    short, long = len(levels), len(sums)
    by_copies, by_mating = (scratch(_THREE, sums), 0), (scratch(matings, sums), 0)
    between_zeros = scratch(_THREE, levels)
    for step in range(len(steps)):
        kind, out, x, y = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        add = steps[step, 4]
        if kind == 3 * CHILD or kind == 3 * CHILD + 2:  # from a child to the couple
            couple, child = (y, x) if kind == 3 * CHILD else (x, y)
            own, kernel = (work, child, short, 1), (levels_received, 0, long)
            matrix_product((_THREE, levels, sums), by_copies, 0, own, kernel)
            mendel = (copies_passed, 0, 3, 1)
            matrix_product((matings, _THREE, sums), by_mating, 0, mendel, (*by_copies, long))
            entry_product((matings, sums), (work, out), add, (work, couple), by_mating)
        elif kind == 3 * CHILD + 1:  # from the couple to a child
            entry_product((matings, sums), by_mating, 0, (work, x), (work, y))
            mendel, kernel = (copies_passed, 0, 1, 3), (levels_passed, 0, short)
            matrix_product((_THREE, matings, sums), by_copies, 0, mendel, (*by_mating, long))
            matrix_product((_THREE, sums, levels), (work, out), add, (*by_copies, long, 1), kernel)
        elif kind == 3 * PARENTS + 2:  # from the parents to the couple
            if not add:
                for i in range(len(matings) * long):
                    work[np.uint64(out + i)] = 0.0
            for mother in range(3):
                # Sliding her levels along between zeros adds the father's to them.
                entry_product(
                    (_ONE, levels),
                    (between_zeros, short),
                    0,
                    (work, y + mother * short),
                    (work, ONES),
                )
                fathers, sliding = (work, x, short, 1), (between_zeros, short, -1)
                matrix_product((_THREE, levels, sums), by_copies, 0, fathers, sliding)
                for father in range(3):
                    row = (work, out + mating[3 * father + mother] * long)
                    entry_product((_ONE, sums), row, 1, (by_copies[0], father * long), (work, ONES))
        elif kind // 3 == PARENTS:  # from the couple to one parent
            by_own, by_partner = (3, 1) if kind == 3 * PARENTS else (1, 3)
            for partner in range(3):
                other, started = (work, x + partner * short, 0, 1), add or partner > 0
                for g in range(3):
                    start = y + mating[np.uint64(g * by_own + partner * by_partner)] * long
                    row = (work, out + g * short)
                    matrix_product((_ONE, levels, levels), row, started, other, (work, start, 1))
        elif kind // 3 == COUPLES:
            entry_product((matings, sums), (work, out), add, (work, x), (work, y))
        elif kind // 3 == PERSONS:
            entry_product((_THREE, levels), (work, out), add, (work, x), (work, y))
        else:
            form, target = kind // 3, kind % 3
            a, b = others(target)
            for i in range(0 if add else sizes[form, target]):
                work[np.uint64(out + i)] = 0.0
            for t in range(np.uint64(first_term[form]), np.uint64(first_term[form + 1])):
                product = weights[t] * work[x + terms[t, a]] * work[y + terms[t, b]]
                work[out + terms[t, target]] += product


@njit(cache=True, _nrt=False)
def sweep_logs(work: Floats, steps: Ints, forms: Terms) -> None:
    """`sweep` on the logarithms of all tables, whose results start at minus infinity."""
    first_term, terms, weights, _ = forms
    for row in range(len(steps)):
        kind, out, x, y = steps[row, 0], steps[row, 1], steps[row, 2], steps[row, 3]
        form, target = kind // 3, kind % 3
        a, b = others(target)
        for t in range(first_term[form], first_term[form + 1]):
            product = work[x + terms[t, a]] + work[y + terms[t, b]]
            at = out + terms[t, target]
            if product > work[at] - _NEGLIGIBLE:
                work[at] = np.logaddexp(work[at], np.log(weights[t]) + product)
