"""The products that peel a couple, for any number of the polygene's levels.

A person's table has a row of levels for each number of copies. A couple's has a row for each
mating, over the sums of the two levels. A brood is a child's table turned to run over those sums.
"""

from itertools import combinations_with_replacement

import numpy as np

from bayespen.genetics.lanes import LANES, Product, person_size, product
from bayespen.genetics.mendel import TRANSMISSION

# Under Mendel's laws it does not matter which parent is which.
_MATINGS = list(combinations_with_replacement(range(3), 2))
_PAIRS = [(g, h, _MATINGS.index((min(g, h), max(g, h)))) for g, h in np.ndindex(3, 3)]
_PASSED = {
    (mating, copies): share
    for mating, parents in enumerate(_MATINGS)
    for copies, share in enumerate(TRANSMISSION[parents])
    if share
}


def sizes(levels: int) -> tuple[int, int, int, int]:
    """The numbers of sums, and of places in a person's table, a brood and a couple's table."""
    sums = 2 * levels - 1
    return sums, person_size(levels), 3 * sums, len(_MATINGS) * sums


@product
def parents_to_couple(levels: int) -> Product:
    """From the two parents."""
    sums, person, _, couple = sizes(levels)
    terms = {(j + k, j, k): 1.0 for j, k in np.ndindex(levels, levels)}
    repeats = [(mating * sums, g * levels, h * levels) for g, h, mating in _PAIRS]
    return Product((couple, person, person), terms, repeats)


@product
def couple_to_parent(levels: int) -> Product:
    """From the other parent and the couple."""
    sums, person, _, couple = sizes(levels)
    terms = {(j, k, j + k): 1.0 for j, k in np.ndindex(levels, levels)}
    repeats = [(g * levels, h * levels, mating * sums) for g, h, mating in _PAIRS]
    return Product((person, person, couple), terms, repeats)


@product
def child_to_brood(levels: int) -> Product:
    """From a child and P(level | sum)."""
    sums, person, brood, _ = sizes(levels)
    terms = {(s, k, s * levels + k): 1.0 for s, k in np.ndindex(sums, levels)}
    return Product((brood, person, 0), terms, [(g * sums, g * levels, 0) for g in range(3)])


@product
def brood_to_child(levels: int) -> Product:
    """From a brood and P(level | sum)."""
    sums, person, brood, _ = sizes(levels)
    terms = {(k, s, s * levels + k): 1.0 for s, k in np.ndindex(sums, levels)}
    return Product((person, brood, 0), terms, [(g * levels, g * sums, 0) for g in range(3)])


@product
def brood_to_couple(levels: int) -> Product:
    """From a brood and the couple without it."""
    sums, _, brood, couple = sizes(levels)
    terms = {(m * sums, g * sums, m * sums): share for (m, g), share in _PASSED.items()}
    return Product((couple, brood, couple), terms, [(s, s, s) for s in range(sums)])


@product
def couple_to_brood(levels: int) -> Product:
    """From two tables of the couple, which between them hold all but this child."""
    sums, _, brood, couple = sizes(levels)
    terms = {(g * sums, m * sums, m * sums): share for (m, g), share in _PASSED.items()}
    return Product((brood, couple, couple), terms, [(s, s, s) for s in range(sums)])


def _by_entry(size: int, used: int) -> Product:
    return Product((size,) * 3, {(i, i, i): 1.0 for i in range(used)}, [(0, 0, 0)])


@product
def by_state(levels: int) -> Product:
    """Two tables of the people in the lanes, entry by entry."""
    return _by_entry(person_size(levels), 3 * levels)


def _by_own_state(levels: int) -> Product:
    """Two tables of one person, whose states lie side by side."""
    return _by_entry(*[person_size(levels) // LANES] * 2)


by_own_state, add_by_own_state = product(_by_own_state), product(_by_own_state, add=True)
