"""The order in which genotypes are summed out, worked out once.

Couples that hang on the rest of the family by one person are peeled as Elston and Stewart (1971)
do. What is left holds the marriage loops. There people are summed out one at a time, the least
connected first, so the cost depends on how entangled the loops are and not on their number.
"""

import heapq

import numpy as np
from numba import njit

from bayespen.arrays import Bools, Ints, distinct_rows
from bayespen.errors import DataError, listing
from bayespen.genetics.genetic_model import GeneticModel
from bayespen.genetics.pedigree import NOBODY, Pedigree
from bayespen.genetics.peeling_steps import (
    CHILD,
    COUPLES,
    ONES,
    PARENTS,
    PERSONS,
    PRODUCT,
    TOTAL,
    Forms,
    PeelingOrder,
    Scope,
    lay_out,
)

# The most terms that one family's loops may take (a few milliseconds a pass), and that may be kept.
MOST_TERMS = 2_000_000
_MOST_STORED_TERMS = 15 * MOST_TERMS


def peeling_order(
    pedigree: Pedigree,
    model: GeneticModel,
    counted: Bools | None = None,
    needed: Ints | None = None,
) -> PeelingOrder:
    """Plan the sum over everyone's states, or refuse a family whose loops are too entangled.

    With `needed`, the sum is over the outcomes in which each family has at least so many cases
    among its `counted` people.
    """
    if counted is None or needed is None:
        counted, needed = np.zeros(len(pedigree), bool), np.zeros(len(pedigree.families), np.int64)
    first_person = np.searchsorted(pedigree.family, np.arange(len(pedigree.families) + 1))
    children = np.flatnonzero(pedigree.father != NOBODY)
    example, couple = distinct_rows(pedigree.father[children], pedigree.mother[children])
    # The members of each couple's nuclear family: father, mother, then the children.
    member_of = np.r_[np.arange(len(example)), np.arange(len(example)), couple]
    members = np.r_[
        pedigree.father[children[example]], pedigree.mother[children[example]], children
    ]
    members = members[np.argsort(member_of, kind="stable")]
    first_member = np.r_[0, np.cumsum(np.bincount(member_of))]

    forms, table = Forms(model), 1 + np.arange(len(pedigree))
    total = np.full(len(pedigree.families), ONES)
    # A polygene makes a child's message costly, so it is kept for the steps that would repeat it.
    apart = len(model.levels) > 1
    plan, left_over = _peel_couples(
        pedigree.family, pedigree.same_as, members, first_member, table, total, apart
    )

    trios: dict[int, list[Scope]] = {}
    for index in np.flatnonzero(left_over):
        father, mother, *offspring = members[first_member[index] : first_member[index + 1]].tolist()
        trios.setdefault(pedigree.family[father], []).extend((father, mother, c) for c in offspring)
    pieces, number = [plan], 1 + len(pedigree) + len(plan)
    for family, looped in trios.items():
        steps = _sum_out_loops(looped, table, number, int(total[family]), forms)
        if steps is None:
            raise DataError(
                f"Family {listing([pedigree.families[family]])} has too many interlocking marriage "
                f"loops for an exact likelihood{' with a polygene' * apart}: it would take too "
                "long. Leave out its earliest generations or split it into branches, to break some "
                "loops."
            )
        pieces.append(np.column_stack([np.full(len(steps), family), steps]))
        number += len(steps)
    plan = np.concatenate(pieces)
    order = np.argsort(plan[:, 0], kind="stable")
    first_step, rows, ends = lay_out(
        plan, order, first_person, np.array(forms.sizes), counted, needed
    )
    return PeelingOrder(
        first_person,
        first_step,
        rows,
        ends,
        counted,
        np.cumsum([0, *map(len, forms.terms)]),
        np.concatenate(forms.terms),
        np.concatenate(forms.weights),
        np.array(forms.sizes),
        model.matings[1],
        model.matings[0].ravel(),
        model.levels_passed.ravel(),
        model.levels_passed.T.ravel(),
    )


@njit(cache=True)
def _peel_couples(
    family: Ints, same_as: Ints, members: Ints, first: Ints, table: Ints, total: Ints, apart: bool
) -> tuple[Ints, Bools]:
    """The rows of a plan for all but the loops, and the couples left over.

    Updates the number of each person's `table`, and of each family's running `total`.
    """
    people, couples = len(family), len(first) - 1
    steps = np.empty((3 * people + 3 * couples, 5), dtype=np.int64)
    count = np.zeros(1, dtype=np.int64)

    def step(f: int, form: int, target: int, left: int, right: int) -> int:
        row = steps[count[0]]
        row[0], row[1], row[2], row[3], row[4] = f, form, target, left, right
        count[0] += 1
        return people + count[0]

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
            table[twin] = step(family[person], PERSONS, 2, table[twin], table[person])
    for person in range(people):
        if degree[person] == 0 and same_as[person] == person:
            f = family[person]
            total[f] = step(f, TOTAL, 2, table[person], total[f])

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
        upwards = pivot in (father, mother)
        pair = ONES if upwards else step(f, PARENTS, 2, table[father], table[mother])
        for i in range(first[couple] + 2, first[couple + 1]):
            if members[i] != pivot:
                before = ONES if apart else pair
                after = step(f, CHILD, 2, before, table[members[i]])
                pair = after if before == pair else step(f, COUPLES, 2, pair, after)
        if upwards:
            partner = table[father + mother - pivot]
            message = step(f, PARENTS, int(pivot == mother), partner, pair)
        else:
            message = step(f, CHILD, 1, pair, ONES)
        table[pivot] = step(f, PERSONS, 2, table[pivot], message)
        degree[pivot] -= 1
        couple_sum[pivot] -= couple
        if degree[pivot] == 0:
            total[f] = step(f, TOTAL, 2, table[pivot], total[f])
        elif degree[pivot] == 1:
            links[couple_sum[pivot]] -= 1
            if links[couple_sum[pivot]] == 1:
                ready[waiting] = couple_sum[pivot]
                waiting += 1
    return steps[: count[0]], links > 1


def _sum_out_loops(
    trios: list[Scope], table: Ints, number: int, total: int, forms: Forms
) -> list[tuple[int, int, int, int]] | None:
    """Variable elimination over one family's trios. None once it is too costly.

    The steps' results get table numbers from `number` on.
    """
    steps: list[tuple[int, int, int, int]] = []
    neighbours: dict[int, set[int]] = {}
    for trio in trios:
        for person in trio:
            neighbours.setdefault(person, set()).update(trio)
    # A factor is its people and the number of its table; NOBODY there marks a transmission.
    factors = dict(enumerate((trio, NOBODY) for trio in trios))
    numbered = len(factors)
    involved: dict[int, list[int]] = {person: [] for person in neighbours}
    for index, trio in enumerate(trios):
        for person in trio:
            involved[person].append(index)

    queue = [(len(near), person) for person, near in neighbours.items()]
    heapq.heapify(queue)
    # With a polygene, one marriage of first cousins already takes twice the usual limit.
    cost, most = 0, MOST_TERMS * (1 if forms.states == 3 else 40)
    while queue:
        size, person = heapq.heappop(queue)
        if len(neighbours.get(person, ())) != size:
            continue
        joined = [factors.pop(index) for index in involved.pop(person) if index in factors]
        cost += len(joined) * forms.states**size
        if cost > most or forms.states**size > MOST_TERMS or forms.stored > _MOST_STORED_TERMS:
            return None
        scope: Scope = (person,)
        latest = int(table[person])
        joined.sort(key=lambda factor: len(factor[0]))
        for index, (people, source) in enumerate(joined, start=1):
            result = tuple(dict.fromkeys(scope + people))
            if index == len(joined):
                result = result[1:]
            right, trio = ((), people) if source == NOBODY else (people, ())
            steps.append((forms.over(scope, right, result, trio), 2, latest, max(source, ONES)))
            scope, latest, number = result, number, number + 1
        near = neighbours.pop(person) - {person}
        factors[numbered] = (scope, latest)
        for other in near:
            involved[other].append(numbered)
            neighbours[other] |= near
            neighbours[other].discard(person)
            heapq.heappush(queue, (len(neighbours[other]), other))
        numbered += 1
        if not near:
            steps.append((PRODUCT, 2, latest, total))
            total, number = number, number + 1
    return steps
