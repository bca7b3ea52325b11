"""What one step of the peeling does, and how a family's steps are laid out for a pass.

A step belongs to a *form* in three tables a, b and c, given as a list of terms:

    Σ weight · a[i] · b[j] · c[k].

It adds to one of them, its *target*, the form's derivative in that table. So the step that joins
two parents into a couple and the one that sends a couple's table to either parent have one form,
and the derivatives of any step are two more steps of its form.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from bayespen.arrays import Bools, Floats, Ints
from bayespen.genetics.genetic_model import GeneticModel

# The forms that peel a couple. Their tables are over these states:
CHILD = 0  # a couple's, its child's, the couple's
PARENTS = 1  # the father's, the mother's, the couple's
COUPLES = 2  # one couple's, thrice
PERSONS = 3  # one person's, thrice
TOTAL = 4  # one person's, and two numbers
PRODUCT = 5  # three numbers

# The table of ones: the first by number, and the first in a family's workspace.
ONES = 0

Scope = tuple[int, ...]


class Forms:
    """The terms of each form. Loops need further ones, which families of like shape share."""

    def __init__(self, model: GeneticModel) -> None:
        self.transmission, self.couples = model.transmission, model.couples
        self.terms: list[Ints] = []
        self.weights: list[Floats] = []
        self.sizes: list[tuple[int, ...]] = []
        self.stored = 0
        self._numbers: dict[tuple[Scope, ...], int] = {}
        couples, self.states = self.transmission.shape
        couple, child = np.nonzero(self.transmission)
        father, mother = np.indices(self.couples.shape).reshape(2, -1)
        person = np.arange(self.states)
        weights = self.transmission[couple, child]
        self._add([couple, child, couple], (couples, self.states, couples), weights)
        self._add([father, mother, self.couples.ravel()], (self.states, self.states, couples))
        self._add([np.arange(couples)] * 3, (couples,) * 3)
        self._add([person] * 3, (self.states,) * 3)
        self._add([person, 0 * person, 0 * person], (self.states, 1, 1))
        self._add([np.zeros(1)] * 3, (1, 1, 1))

    def over(self, a: Scope, b: Scope, c: Scope, trio: Scope) -> int:
        """The form of tables over these people's states, weighted by a trio's transmission."""
        axis = {person: i for i, person in enumerate(dict.fromkeys(a + b + trio))}
        key = tuple(tuple(axis[person] for person in scope) for scope in (a, b, c, trio))
        if key not in self._numbers:
            shape = (self.states,) * len(axis)
            states = np.indices(shape, dtype=np.uint32).reshape(len(axis), -1)
            places = np.zeros((4, states.shape[1]), dtype=np.uint32)
            for place, scope in zip(places, key, strict=True):
                for person in scope:
                    place[:] = self.states * place + states[person]
            weights = np.ones(places.shape[1])
            if trio:
                weights = self.transmission[self.couples].ravel()[places[3]]
            self._numbers[key] = len(self.terms)
            sizes = tuple(self.states ** len(scope) for scope in (a, b, c))
            self._add(list(places[:3, weights > 0]), sizes, weights[weights > 0])
        return self._numbers[key]

    def _add(self, places: list, sizes: tuple[int, ...], weights: Floats | None = None) -> None:
        self.terms.append(np.column_stack(places).astype(np.uint32))
        self.weights.append(np.ones(len(places[0])) if weights is None else weights)
        self.sizes.append(sizes)
        self.stored += len(places[0])


class PeelingOrder(NamedTuple):
    """The steps of every family, as places in a workspace that one family uses at a time.

    It holds ones, then each person's tables, then the steps' results. Every table is followed by
    the derivatives of the family's sum in its entries.
    """

    first_person: Ints  # of each family, and one past the last
    first_step: Ints
    # Rows of: 3 · form + target, the target's place, the places of the other two tables, and
    # whether the target holds anything yet.
    steps: Ints
    # By family: the place of its sum, the room that it needs, and how many steps find the sum.
    ends: Ints
    # The people with two tables: one for staying well, and one for being a case.
    counted: Bools
    first_term: Ints  # of each form
    terms: Ints
    weights: Floats
    sizes: Ints  # of each form's tables
    # The `GeneticModel`'s transmission, in the shapes that the commonest steps read.
    mating: Ints
    copies_passed: Floats
    levels_passed: Floats
    levels_received: Floats


@njit(cache=True)
def lay_out(
    plan: Ints, order: Ints, first_person: Ints, sizes: Ints, counted: Bools, needed: Ints
) -> tuple[Ints, Ints, Ints]:
    """A `PeelingOrder`'s `first_step`, `steps` and `ends`.

    Row r of `plan` is: family, form, target, and the numbers of two tables. Those are ONES, then
    the people, then the rows' results. `order` lists the rows family by family.

    A family that must have `needed` cases among its `counted` people has polynomials for tables:
    coefficient n is for n cases, and the last for as many or more. Unlike one minus the chance of
    too few cases, that loses no digits where risks are low.
    """
    families, results = len(needed), 1 + len(counted)
    degree = np.zeros(results + len(plan), dtype=np.int64)
    degree[1:results] = counted
    rows = 0
    for r in order:
        left, right = degree[plan[r, 3]], degree[plan[r, 4]]
        degree[results + r] = min(left + right, needed[plan[r, 0]])
        rows += (left + 1) * (right + 1) * (1 + (plan[r, 3] != ONES) + (plan[r, 4] != ONES))

    steps = np.empty((rows, 5), dtype=np.uint32)
    first_step = np.zeros(families + 1, dtype=np.int64)
    ends = np.zeros((families, 3), dtype=np.int64)
    place, at = np.zeros(len(degree), dtype=np.int64), np.empty(3, dtype=np.int64)
    row = done = 0
    for f in range(families):
        free = sizes[CHILD, 0]
        for table in range(1 + first_person[f], 1 + first_person[f + 1]):
            place[table] = free
            free += 2 * sizes[CHILD, 1] * (degree[table] + 1)
        while done < len(order) and plan[order[done], 0] == f:
            r = order[done]
            form, target, left, right, out = (
                plan[r, 1],
                plan[r, 2],
                plan[r, 3],
                plan[r, 4],
                results + r,
            )
            one, other = others(target)
            place[out], highest = free, -1
            free += 2 * sizes[form, target] * (degree[out] + 1)
            for m in range(degree[left] + 1):
                for n in range(degree[right] + 1):
                    steps[row, 0] = 3 * form + target
                    steps[row, 1] = place[out] + 2 * sizes[form, target] * min(m + n, degree[out])
                    steps[row, 2] = place[left] + 2 * sizes[form, one] * m
                    steps[row, 3] = place[right] + 2 * sizes[form, other] * n
                    steps[row, 4] = min(m + n, degree[out]) <= highest
                    highest = max(highest, min(m + n, degree[out]))
                    row += 1
            done += 1
        # The last coefficient of the last result is the family's sum.
        ends[f, 0], ends[f, 1], ends[f, 2] = free - 2, free, row - first_step[f]

        # Then the derivatives, backwards, of all that the sum depends on.
        written = np.zeros(free + 1, dtype=np.bool_)
        written[free - 1] = True
        for s in range(row - 1, first_step[f] - 1, -1):
            form, target = divmod(np.int64(steps[s, 0]), 3)
            inputs = others(target)
            at[target] = steps[s, 1] + sizes[form, target]
            at[inputs[0]], at[inputs[1]] = steps[s, 2], steps[s, 3]
            for slot in inputs:
                if at[slot] != ONES and written[at[target]]:
                    (one, other), out = others(slot), at[slot] + sizes[form, slot]
                    steps[row, 0], steps[row, 1], steps[row, 4] = 3 * form + slot, out, written[out]
                    steps[row, 2], steps[row, 3], written[out] = at[one], at[other], True
                    row += 1
        first_step[f + 1] = row
    return first_step, steps[:row], ends


@njit(cache=True)
def others(target: int) -> tuple[int, int]:
    """Which two of a form's three tables a step reads."""
    return (1 if target == 0 else 0), (1 if target == 2 else 2)
