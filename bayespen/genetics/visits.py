"""The couples of many trees, in the order in which they can be summed out side by side.

A *visit* to a couple sums out all of its nuclear family but the *pivot*, by whom that hangs on the
rest. Visits of one kind that do not wait for each other make a batch, from whatever families.
"""

from typing import NamedTuple

import numpy as np

from bayespen.arrays import Ints, distinct_rows
from bayespen.genetics.lanes import LANES
from bayespen.genetics.pedigree import NOBODY


class Visits(NamedTuple):
    """People are positions."""

    # By couple: the round of its visit, or 0 in a loop; its pivot; and two rows of parents.
    round: Ints
    pivot: Ints
    parents: Ints
    # The children, and each one's couple.
    children: Ints
    couple: Ints
    # Those who are left at the end: one of each tree.
    roots: Ints


def plan_visits(father: Ints, mother: Ints) -> Visits:
    """Strip the couples that hang on one person, round by round, until only loops are left."""
    children = np.flatnonzero(father != NOBODY)
    example, couple = distinct_rows(father[children], mother[children])
    parents = np.stack([father, mother])[:, children[example]]
    member, of = np.r_[*parents, children], np.r_[np.tile(np.arange(len(example)), 2), couple]
    rounds, pivot = np.zeros(len(example), dtype=np.int64), parents[0].copy()
    summed_out = np.zeros(len(father), dtype=bool)
    for latest in range(1, len(example) + 1):
        links = np.bincount(member)[member] > 1
        pivot = np.where(rounds, pivot, parents[0])
        pivot[of[links]] = member[links]
        ready = np.flatnonzero((np.bincount(of[links], minlength=len(rounds)) <= 1) & (rounds == 0))
        if not len(ready):
            break
        # A pivot's table takes one message at a time.
        rounds[ready[np.unique(pivot[ready], return_index=True)[1]]] = latest
        done = rounds[of] > 0
        summed_out[member[done & (member != pivot[of])]] = True
        member, of = member[~done], of[~done]
    return Visits(rounds, pivot, parents, children, couple, np.flatnonzero(~summed_out))


def in_batches(visits: Visits, chunk: Ints) -> tuple[Ints, Ints]:
    """The batches, which keep to one `chunk` of the people, and their members, a column to a lane.

    A batch is a row of: whether the pivots are children, the number of other children, and its
    first row of members. Those are the pivots, the other parents, then the other children, of whom
    NOBODY fills up the smaller families.
    """
    pivot, (father, mother) = visits.pivot, visits.parents
    downwards = (pivot != father) & (pivot != mother)
    others = visits.children != pivot[visits.couple]
    by_couple = np.argsort(visits.couple[others], kind="stable")
    children, couple = visits.children[others][by_couple], visits.couple[others][by_couple]
    offspring = np.bincount(couple, minlength=len(pivot))

    group = distinct_rows(chunk[pivot], visits.round, downwards)[1]
    order = np.lexsort((-offspring, group))
    batch, lane = np.empty((2, len(pivot)), dtype=np.int64)
    lane[order] = _rank(group[order]) % LANES
    batch[order] = np.cumsum(lane[order] == 0) - 1
    largest = order[lane[order] == 0]
    heights = 2 + downwards[largest] + offspring[largest]
    first = np.cumsum(heights) - heights

    members, top = np.full((heights.sum(), LANES), NOBODY), first[batch]
    members[top, lane] = pivot
    members[top + 1, lane] = np.where(pivot == father, mother, father)
    members[top[downwards] + 2, lane[downwards]] = mother[downwards]
    members[(top + 2 + downwards)[couple] + _rank(couple), lane[couple]] = children
    # A lane that is left over does the first one's work again.
    spare = np.arange(LANES) >= np.repeat(np.bincount(batch), heights)[:, None]
    batches = np.column_stack([downwards[largest], offspring[largest], first])
    return batches, np.where(spare, members[:, :1], members)


def _rank(groups: Ints) -> Ints:
    """Each entry's position within its group, for groups in order."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)
