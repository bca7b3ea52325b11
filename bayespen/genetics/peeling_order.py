"""The order in which genotypes are summed out, worked out once as flat arrays.

A family's likelihood is a sum of products of small tables, which lie one after another in a
workspace: the number 1, then three numbers for each person, then the result of each step. A step
multiplies two tables and sums over some genotypes, as a list of terms

    result[i] += weight * left[j] * right[k].

Couples that hang on the rest of the family by one person are peeled as Elston and Stewart (1971)
do. What is left holds the marriage loops. There people are summed out one at a time, the least
connected first, so the cost depends on how entangled the loops are and not on their number.
"""

import heapq
from typing import NamedTuple

import numpy as np
from numba import njit

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.errors import DataError, listing
from bayespen.genetics.genetic_model import GeneticModel
from bayespen.genetics.pedigree import NOBODY, Pedigree

# The most terms that one family's loops may take (a few milliseconds a pass), and that may be kept.
MOST_TERMS = 2_000_000
_MOST_STORED_TERMS = 10 * MOST_TERMS

Scope = tuple[int, ...]

# The kinds of step that peel a couple (people 0 and 1) and a child (2): the people in the left
# table, the right table and the result, and the trio whose transmission gives the weights.
COUPLE, CHILD, TO_FATHER, TO_MOTHER, TO_CHILD, TWIN, TOTAL, PRODUCT = range(8)
_PEELING_KINDS: list[tuple[Scope, Scope, Scope, Scope]] = [
    ((0,), (1,), (0, 1), ()),
    ((0, 1), (2,), (0, 1), (0, 1, 2)),
    ((0, 1), (), (0,), ()),
    ((0, 1), (), (1,), ()),
    ((0, 1), (2,), (2,), (0, 1, 2)),
    ((0,), (0,), (0,), ()),
    ((0,), (), (), ()),
    ((), (), (), ()),
]


class PeelingOrder(NamedTuple):
    """The steps of every family. The last step of a family gives its likelihood."""

    first_person: Ints  # of each family, and one past the last
    first_step: Ints
    steps: Ints  # rows of: kind, and the places of left, right and result in the workspace
    first_term: Ints  # of each kind of step
    terms: Ints  # rows of: j, k, i
    weights: Floats
    transmission: Floats  # pairs of parents by child


class _Kinds:
    """The terms of each distinct kind of step. Families of like shape share them."""

    def __init__(self, model: GeneticModel) -> None:
        self.transmission = model.transmission.ravel()
        self.numbers: dict[tuple[Scope, ...], int] = {}
        self.terms: list[Ints] = []
        self.weights: list[Floats] = []
        self.stored = 0
        for kind in _PEELING_KINDS:
            self.number(*kind)

    def number(self, left: Scope, right: Scope, result: Scope, trio: Scope) -> int:
        axis = {person: i for i, person in enumerate(dict.fromkeys(left + right + trio))}
        key = tuple(tuple(axis[p] for p in scope) for scope in (left, right, result, trio))
        if key not in self.numbers:
            genotypes = np.indices((3,) * len(axis), dtype=np.uint32).reshape(-1, 3 ** len(axis))
            places = np.zeros((4, genotypes.shape[1]), dtype=np.uint32)
            for place, scope in zip(places, key, strict=True):
                for person in scope:
                    place[:] = 3 * place + genotypes[person]
            weights = self.transmission[places[3]] if trio else np.ones(places.shape[1])
            self.numbers[key] = len(self.terms)
            self.terms.append(places[:3, weights > 0].T)
            self.weights.append(weights[weights > 0])
            self.stored += len(weights)
        return self.numbers[key]


def peeling_order(pedigree: Pedigree, model: GeneticModel) -> PeelingOrder:
    """Plan the sum over everyone's genotypes, or refuse a family whose loops are too entangled."""
    families = np.arange(len(pedigree.families) + 1)
    first_person = np.searchsorted(pedigree.family, families)
    children = np.flatnonzero(pedigree.father != NOBODY)
    example, couple = distinct_rows(pedigree.father[children], pedigree.mother[children])
    # The members of each couple's nuclear family: father, mother, then the children.
    member_of = np.r_[np.arange(len(example)), np.arange(len(example)), couple]
    members = np.r_[
        pedigree.father[children[example]], pedigree.mother[children[example]], children
    ]
    members = members[np.argsort(member_of, kind="stable")]
    first_member = np.r_[0, np.cumsum(np.bincount(member_of))]

    table = 1 + 3 * (np.arange(len(pedigree)) - first_person[pedigree.family])
    free = 1 + 3 * np.diff(first_person)
    total = np.zeros(len(pedigree.families), dtype=np.int64)
    steps, left_over = _peel_couples(
        pedigree.family, pedigree.same_as, members, first_member, table, free, total
    )

    trios: dict[int, list[Scope]] = {}
    for index in np.flatnonzero(left_over):
        father, mother, *offspring = members[first_member[index] : first_member[index + 1]].tolist()
        trios.setdefault(pedigree.family[father], []).extend((father, mother, c) for c in offspring)
    kinds, pieces = _Kinds(model), [steps]
    for family, looped in trios.items():
        loop_steps = _sum_out_loops(looped, table, int(free[family]), int(total[family]), kinds)
        if loop_steps is None:
            raise DataError(
                f"Family {listing([pedigree.families[family]])} has too many interlocking marriage "
                f"loops for an exact likelihood: it would take over {MOST_TERMS:,} terms. Leave "
                "out its earliest generations or split it into branches, to break some loops."
            )
        pieces.append(np.column_stack([np.full(len(loop_steps), family), loop_steps]))
    steps = np.concatenate(pieces)
    steps = steps[np.argsort(steps[:, 0], kind="stable")]
    return PeelingOrder(
        first_person,
        np.searchsorted(steps[:, 0], families),
        np.ascontiguousarray(steps[:, 1:], dtype=np.uint32),
        np.cumsum([0, *map(len, kinds.terms)]),
        np.ascontiguousarray(np.concatenate(kinds.terms)),
        np.concatenate(kinds.weights),
        model.transmission.reshape(9, 3),
    )


@njit(cache=True)
def _peel_couples(
    family: Ints, same_as: Ints, members: Ints, first: Ints, table: Ints, free: Ints, total: Ints
) -> tuple[Ints, Bools]:
    """Steps (family, kind, left, right, result) for all but the loops, and the couples left over.

    Updates the place of each person's `table`, and each family's `free` place and running `total`.
    """
    people, couples = len(family), len(first) - 1
    steps = np.empty((2 * people + 2 * couples, 5), dtype=np.int64)
    count = np.zeros(1, dtype=np.int64)

    def step(f: int, kind: int, left: int, right: int, size: int) -> int:
        row = steps[count[0]]
        row[0], row[1], row[2], row[3], row[4] = f, kind, left, right, free[f]
        count[0] += 1
        free[f] += size
        return row[4]

    # Once a person is in one couple only, the sum of their couples' numbers says which.
    degree = np.zeros(people, dtype=np.int64)
    couple_sum = np.zeros(people, dtype=np.int64)
    for couple in range(couples):
        for i in range(first[couple], first[couple + 1]):
            degree[members[i]] += 1
            couple_sum[members[i]] += couple
    for person in range(people):
        twin = same_as[person]
        if twin != person:
            table[twin] = step(family[person], TWIN, table[twin], table[person], 3)
    for person in range(people):
        if degree[person] == 0 and same_as[person] == person:
            f = family[person]
            total[f] = step(f, TOTAL, table[person], total[f], 1)

    links = np.zeros(couples, dtype=np.int64)
    ready = np.empty(couples, dtype=np.int64)
    waiting = 0
    for couple in range(couples):
        for i in range(first[couple], first[couple + 1]):
            links[couple] += degree[members[i]] > 1
        if links[couple] <= 1:
            ready[waiting] = couple
            waiting += 1
    while waiting:
        waiting -= 1
        couple = ready[waiting]
        father, mother = members[first[couple]], members[first[couple] + 1]
        pivot, f = father, family[father]
        for i in range(first[couple], first[couple + 1]):
            if degree[members[i]] > 1:
                pivot = members[i]
        pair = step(f, COUPLE, table[father], table[mother], 9)
        for i in range(first[couple] + 2, first[couple + 1]):
            if members[i] != pivot:
                pair = step(f, CHILD, pair, table[members[i]], 9)
        if pivot in (father, mother):
            table[pivot] = step(f, TO_FATHER if pivot == father else TO_MOTHER, pair, 0, 3)
        else:
            table[pivot] = step(f, TO_CHILD, pair, table[pivot], 3)
        degree[pivot] -= 1
        couple_sum[pivot] -= couple
        if degree[pivot] == 0:
            total[f] = step(f, TOTAL, table[pivot], total[f], 1)
        elif degree[pivot] == 1:
            links[couple_sum[pivot]] -= 1
            if links[couple_sum[pivot]] == 1:
                ready[waiting] = couple_sum[pivot]
                waiting += 1
    return steps[: count[0]], links > 1


def _sum_out_loops(
    trios: list[Scope], table: Ints, free: int, total: int, kinds: _Kinds
) -> list[tuple[int, int, int, int]] | None:
    """Variable elimination over one family's trios. None once it is too costly."""
    steps: list[tuple[int, int, int, int]] = []
    neighbours: dict[int, set[int]] = {}
    for trio in trios:
        for person in trio:
            neighbours.setdefault(person, set()).update(trio)
    # A factor is its people and its place in the workspace; NOBODY there marks a transmission.
    factors = dict(enumerate((trio, NOBODY) for trio in trios))
    numbered = len(factors)
    involved: dict[int, list[int]] = {person: [] for person in neighbours}
    for number, trio in enumerate(trios):
        for person in trio:
            involved[person].append(number)

    queue = [(len(near), person) for person, near in neighbours.items()]
    heapq.heapify(queue)
    cost = 0
    while queue:
        size, person = heapq.heappop(queue)
        if len(neighbours.get(person, ())) != size:
            continue
        joined = [factors.pop(number) for number in involved.pop(person) if number in factors]
        cost += len(joined) * 3**size
        if cost > MOST_TERMS or kinds.stored > _MOST_STORED_TERMS:
            return None
        scope: Scope = (person,)
        place = int(table[person])
        joined.sort(key=lambda factor: len(factor[0]))
        for index, (people, source) in enumerate(joined, start=1):
            result = tuple(dict.fromkeys(scope + people))
            if index == len(joined):
                result = result[1:]
            right, trio = ((), people) if source == NOBODY else (people, ())
            steps.append((kinds.number(scope, right, result, trio), place, max(source, 0), free))
            scope, place, free = result, free, free + 3 ** len(result)
        near = neighbours.pop(person) - {person}
        factors[numbered] = (scope, place)
        for other in near:
            involved[other].append(numbered)
            neighbours[other] |= near
            neighbours[other].discard(person)
            heapq.heappush(queue, (len(neighbours[other]), other))
        numbered += 1
        if not near:
            steps.append((PRODUCT, place, total, free))
            total, free = free, free + 1
    return steps
