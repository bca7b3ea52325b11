"""The order in which people's states are summed out, worked out once.

Couples that hang on the rest of the family by one person, the *pivot*, are peeled as Elston and
Stewart (1971) do. What is left holds the marriage loops. There people are summed out one at a time,
the least connected first, so the cost depends on how entangled the loops are and not on their
number.
"""

import heapq
from collections.abc import Iterator

import numpy as np

from bayespen.arrays import Floats, Ints, distinct_rows
from bayespen.errors import DataError, listing
from bayespen.genetics import polygene
from bayespen.genetics.inheritance import Inheritance
from bayespen.genetics.pedigree import NOBODY, Pedigree
from bayespen.genetics.steps import (
    CHILD,
    FOUNDER,
    LEVELS,
    NUMBERS,
    ONE,
    PARENTS,
    SUMS,
    TOTAL,
    Form,
    Steps,
    ones,
)

# What one family's loops may take: products of the genes' states, and products in all. With a
# polygene, one marriage of first cousins takes four million.
_MOST_STEPS, _MOST_PRODUCTS = 5_000_000, 80_000_000

# The people whose states a table runs over.
Scope = tuple[int, ...]
# A father, a mother, their child, and the child's sex.
Trio = tuple[int, int, int, int]


class Peeler:
    """Writes the steps that sum over the states of everyone in a pedigree."""

    def __init__(self, steps: Steps, model: Inheritance, pedigree: Pedigree) -> None:
        self.steps, self.model, self.pedigree = steps, model, pedigree
        self.sex = pedigree.sex * model.depends_on_sex
        # A couple's state is its mating: pairs of parents whose children are alike share one.
        state = np.arange(model.states)
        by_parents = model.transmission.transpose(1, 2, 0, 3).reshape(model.states**2, -1)
        numbers: dict[bytes, int] = {}
        mating = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in by_parents])
        example = np.unique(mating, return_index=True)[1]
        passed = by_parents[example].reshape(len(example), -1, model.states).swapaxes(0, 1)
        couple, child = np.nonzero(passed.any(axis=0))
        self.passed = passed[:, couple, child]
        self.child = Form.of(
            child, couple, couple, sizes=(model.states, len(example), len(example))
        )
        self.parents = Form.of(state, state[:, None], mating.reshape(model.states, -1).T)
        self.person = Form.of(state, state, state)
        self.whole = Form.of(state, 0 * state, 0 * state)
        self._loop_forms: dict[tuple, tuple[Form, int]] = {}

    def totals(self, factors: Ints, evidence: Floats) -> Ints:
        """Each family's sum of the product of its people's `factors` and `evidence`.

        `factors` are tables, and `evidence` is people by states. So is the result, with one state.
        """
        pedigree, multiply = self.pedigree, self.steps.multiply
        family, founder = pedigree.family, pedigree.founder
        prior = ones(*factors.shape)
        prior[founder, 0] = FOUNDER if self.model.has_polygene else ONE
        weights = evidence.copy()
        weights[founder] *= self.model.of_founders(pedigree.sex[founder], family[founder])
        tables = multiply(family, self.person, LEVELS, factors, prior, weights=weights)

        twins = np.flatnonzero(~pedigree.has_own_genotype)
        for turn in _in_turns(pedigree.same_as[twins]):
            self._join(tables, pedigree.same_as[twins[turn]], tables[twins[turn]])
        left = pedigree.has_own_genotype.copy()
        in_loops = self._peel_couples(tables, left)
        left[np.r_[in_loops, pedigree.father[in_loops], pedigree.mother[in_loops]]] = False

        totals = ones(len(pedigree.families), factors.shape[1], 1)
        last = np.flatnonzero(left)
        for turn in _in_turns(family[last]):
            people = last[turn]
            of = family[people]
            totals[of] = multiply(of, self.whole, TOTAL, tables[people], totals[of])
        for trios, members in self._loops_by_shape(in_loops).items():
            of = family[members[:, 0]]
            totals[of] = self._sum_out_loops(trios, of, tables[members], totals[of])
        return totals

    def _join(self, tables: Ints, people: Ints, more: Ints) -> None:
        family = self.pedigree.family[people]
        tables[people] = self.steps.multiply(family, self.person, LEVELS, tables[people], more)

    def _peel_couples(self, tables: Ints, left: np.ndarray) -> Ints:
        """Peel couples, round by round, and strike those who are summed out from `left`.

        Returns the children of the couples that remain, which are in loops or between them.
        """
        pedigree = self.pedigree
        children = np.flatnonzero(pedigree.father != NOBODY)
        example, couple = distinct_rows(pedigree.father[children], pedigree.mother[children])
        father, mother = pedigree.father[children[example]], pedigree.mother[children[example]]
        waiting = np.arange(len(example))
        while len(waiting):
            member = np.r_[father[waiting], mother[waiting], children]
            of = np.r_[waiting, waiting, couple]
            links = np.bincount(member)[member] > 1
            pivot = father.copy()
            pivot[of[links]] = member[links]
            ready = waiting[np.bincount(of[links], minlength=len(pivot))[waiting] <= 1]
            if not len(ready):
                break
            # A pivot's table takes one message at a time.
            ready = ready[np.unique(pivot[ready], return_index=True)[1]]
            position = np.full(len(pivot), NOBODY)
            position[ready] = np.arange(len(ready))
            now = position[couple] != NOBODY
            others = now & (children != pivot[couple])
            couples = father[ready], mother[ready], pivot[ready]
            messages = self._messages(tables, *couples, children[others], position[couple[others]])
            self._join(tables, pivot[ready], messages)
            left[member[(position[of] != NOBODY) & (member != pivot[of])]] = False
            children, couple = children[~now], couple[~now]
            waiting = waiting[position[waiting] == NOBODY]
        return children

    def _messages(
        self, tables: Ints, father: Ints, mother: Ints, pivot: Ints, children: Ints, couple: Ints
    ) -> Ints:
        """What the rest of each couple's nuclear family says about its pivot."""
        multiply, family = self.steps.multiply, self.pedigree.family[pivot]
        couples = ones(len(pivot), tables.shape[1], self.child.sizes[1])
        down = np.flatnonzero((pivot != father) & (pivot != mother))
        if len(down):
            parents = tables[father[down]], tables[mother[down]]
            couples[down] = multiply(family[down], self.parents, PARENTS, *parents)
        by_sum = self._across_generations(family[couple], tables[children], upwards=True)
        for turn in _in_turns(couple):
            of, passed = couple[turn], self.passed[self.sex[children[turn]]]
            couples[of] = multiply(
                family[of], self.child, SUMS, by_sum[turn], couples[of], weights=passed
            )
        messages = np.empty_like(tables[pivot])
        for target, (parent, partner) in enumerate([(father, mother), (mother, father)]):
            if len(of := np.flatnonzero(pivot == parent)):
                messages[of] = multiply(
                    family[of], self.parents, PARENTS, tables[partner[of]], couples[of], target
                )
        if len(down):
            pair, passed = couples[down], self.passed[self.sex[pivot[down]]]
            by_sum = multiply(family[down], self.child, SUMS, pair, ones(*pair.shape), 0, passed)
            messages[down] = self._across_generations(family[down], by_sum, upwards=False)
        return messages

    def _across_generations(self, family: Ints, tables: Ints, upwards: bool) -> Ints:
        """Children's tables, turned from their own levels to their parents' sums, or back."""
        if not self.model.has_polygene or not len(tables):
            return tables
        # A node that several states share is turned once.
        owner = np.broadcast_to(family[:, None, None], tables.shape).ravel()
        example, node = distinct_rows(owner, tables.ravel())
        pair = tables.ravel()[example, None, None], ones(len(example), 1, 1)
        form, target = self.steps.row_forms[NUMBERS], 2 if upwards else 0
        turned = self.steps.multiply(
            owner[example], form, CHILD, *(pair if upwards else pair[::-1]), target
        )
        return turned[node].reshape(tables.shape)

    def _loops_by_shape(self, children: Ints) -> dict[tuple[Trio, ...], Ints]:
        """For each shape of loops, the people who take its places in each family that has it."""
        pedigree, shapes = self.pedigree, {}  # type: ignore[var-annotated]
        starts = np.flatnonzero(np.diff(pedigree.family[children], prepend=-1))
        for ours in np.split(children, starts)[1:]:
            trios = np.column_stack([pedigree.father[ours], pedigree.mother[ours], ours])
            people, places = np.unique(trios, return_inverse=True)
            shape = np.column_stack([places.reshape(-1, 3), self.sex[ours]])
            shapes.setdefault(tuple(map(tuple, shape.tolist())), []).append(people)
        return {shape: np.array(people) for shape, people in shapes.items()}

    def _sum_out_loops(
        self, trios: tuple[Trio, ...], family: Ints, tables: Ints, totals: Ints
    ) -> Ints:
        """Variable elimination. `tables` has an axis for the people after that for the families."""
        # A factor is its scope, and either a table or the sex that its transmission is for.
        factors: dict[int, tuple[Scope, Ints | int]] = {
            number: (trio[:3], trio[3]) for number, trio in enumerate(trios)
        }
        nothing = ones(len(family), tables.shape[2], 1)
        for number, (person, joined) in enumerate(self._elimination(trios, family), len(trios)):
            scope: Scope = (person,)
            table = tables[:, person]
            parts = sorted((factors.pop(each) for each in joined), key=lambda part: len(part[0]))
            for index, (people, factor) in enumerate(parts, start=1):
                result = tuple(dict.fromkeys(scope + people))[index == len(parts) :]
                if isinstance(factor, int):
                    forms, factor = self._over(scope, (), result, people, factor), nothing
                else:
                    forms = self._over(scope, people, result, (), 0)
                scope, table = result, self.steps.multiply(family, *forms, table, factor)
            factors[number] = scope, table
            if not scope:
                numbers = self.steps.row_forms[NUMBERS]
                totals = self.steps.multiply(family, numbers, NUMBERS, table, totals)
        return totals

    def _elimination(self, trios: tuple[Trio, ...], family: Ints) -> list[tuple[int, set[int]]]:
        """Each person in turn, and the numbers of the factors that hold them by then.

        The trios are the first factors, and each person leaves one more.
        """
        neighbours: dict[int, set[int]] = {}
        held_by: dict[int, set[int]] = {}
        for number, trio in enumerate(trios):
            for person in trio[:3]:
                neighbours.setdefault(person, set()).update(trio[:3])
                held_by.setdefault(person, set()).add(number)
        queue = sorted((len(near), person) for person, near in neighbours.items())
        order: list[tuple[int, set[int]]] = []
        steps = products = 0
        while queue:
            size, person = heapq.heappop(queue)
            if len(neighbours.get(person, ())) != size:
                continue
            joined, near = held_by.pop(person), neighbours.pop(person) - {person}
            steps += len(joined) * self.model.states**size
            products += len(joined) * (self.model.states * len(self.model.levels)) ** size
            if steps > _MOST_STEPS or products > _MOST_PRODUCTS:
                raise self._too_entangled(family)
            for other in near:
                held_by[other] = held_by[other] - joined | {len(trios) + len(order)}
                neighbours[other] = (neighbours[other] | near) - {person}
                heapq.heappush(queue, (len(neighbours[other]), other))
            order.append((person, joined))
        return order

    def _too_entangled(self, family: Ints) -> DataError:
        genes = self.model.gene_class.shape[1]
        burdens = [f"{genes} genes"] * (genes > 1) + ["a polygene"] * self.model.has_polygene
        return DataError(
            f"Family {listing(self.pedigree.families[family])} has too many interlocking marriage "
            f"loops for an exact likelihood{' with ' * bool(burdens)}{' and '.join(burdens)}: it "
            "would take too long. Leave out its earliest generations or split it into branches, to "
            "break some loops."
        )

    def _over(self, a: Scope, b: Scope, c: Scope, trio: Scope, sex: int) -> tuple[Form, int]:
        """The forms for tables over these people, weighted by a trio's transmission."""
        axis = {person: i for i, person in enumerate(dict.fromkeys(a + b + trio))}
        scopes = tuple(tuple(axis[person] for person in scope) for scope in (a, b, c, trio))
        if (scopes, sex) not in self._loop_forms:
            row_form = NUMBERS
            if self.model.has_polygene:
                level = np.arange(len(polygene.WEIGHTS))
                row_form = len(self.steps.row_forms)
                passed = polygene.FROM_PARENTS[level[:, None] + level]
                self.steps.row_forms.append(_joint_form(scopes, passed))
            form = _joint_form(scopes, self.model.transmission[sex])
            self._loop_forms[scopes, sex] = form, row_form
        return self._loop_forms[scopes, sex]


def _joint_form(scopes: tuple[Scope, ...], transmission: Floats) -> Form:
    """A triple for each joint state of the people in three tables' scopes and in a trio."""
    size, people = len(transmission), len(set().union(*scopes))
    states = np.indices((size,) * people, dtype=np.int32).reshape(people, -1)
    places = np.zeros((4, states.shape[1]), dtype=np.int32)
    for place, scope in zip(places, scopes, strict=True):
        for person in scope:
            place[:] = size * place + states[person]
    weights = transmission.ravel()[places[3]] if scopes[3] else np.ones(places.shape[1])
    sizes = tuple(size ** len(scope) for scope in scopes[:3])
    return Form(places[:3, weights > 0], weights[weights > 0], sizes)


def _in_turns(groups: Ints) -> Iterator[Ints]:
    """Positions in `groups`: the first of each group, then the second, and so on."""
    order = np.argsort(groups, kind="stable")
    rank = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    by_rank = order[np.argsort(rank, kind="stable")]
    ends = np.cumsum(np.bincount(rank))
    return iter(np.split(by_rank, ends)[:-1])
