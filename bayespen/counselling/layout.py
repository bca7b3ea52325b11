"""Where to draw each member of one family: a row for each generation, and few crossing lines."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayespen.arrays import Floats, Ints

Couple = tuple[int, int]
# People who must stand side by side, from left to right.
Block = tuple[int, ...]
Rows = list[list[Block]]

_MOST_MOVES = 4000
_LARGEST_SEARCHED_BLOCK = 7
_PARTNER_GAP = 1.2


@dataclass(frozen=True, eq=False)
class Layout:
    """The places of the people, and after them of the bends of lines that pass a generation.

    `children` holds each couple's places in the next row. A lone parent, and a bend, is a couple
    with itself. A couple's line of descent starts halfway between its two `anchors`.
    """

    x: Floats
    generation: Ints
    children: dict[Couple, list[int]]
    anchors: dict[Couple, Couple]
    crossings: int


def lay_out(parents: Sequence[Couple | None], twins: Sequence[Sequence[int]]) -> Layout:
    """Place people, given each one's father and mother as positions."""
    couples = list(dict.fromkeys(couple for couple in parents if couple))
    generation = _generations(parents, couples)
    children: dict[Couple, list[int]] = {}
    for child, couple in enumerate(parents):
        while couple and generation[child] > (above := max(generation[p] for p in couple)) + 1:
            children.setdefault(couple, []).append(len(generation))
            couple = (len(generation), len(generation))
            generation.append(above + 1)
        if couple:
            children.setdefault(couple, []).append(child)
    pairs = [*couples, *(pair for group in twins for pair in itertools.pairwise(group))]
    pairs = [(a, b) for a, b in pairs if a != b and generation[a] == generation[b]]
    rows, crossings = _Ordering(_blocks(generation, pairs), generation, children).best()

    anchors = {}
    partners = np.bincount(np.array(couples, dtype=int).ravel(), minlength=len(generation))
    for couple in children:
        # Of partners who cannot stand together, the line starts beside the one with fewer others.
        anchor, other = sorted(couple, key=lambda person: (-generation[person], partners[person]))
        row, anchors[couple] = rows[generation[anchor]], (anchor, anchor)
        if anchor != other and other in row:
            at = row.index(anchor)
            anchors[couple] = anchor, row[at + (1 if row.index(other) > at else -1)]
    x = _positions(rows, children, anchors, pairs)
    return Layout(x - x.min(), np.array(generation), children, anchors, crossings)


def _generations(parents: Sequence[Couple | None], couples: list[Couple]) -> list[int]:
    """Children below their parents by as little as can be, and partners level wherever possible."""
    from scipy.optimize import linprog

    size, unit = len(parents), np.eye(len(parents) + len(couples))
    below = [unit[p] - unit[child] for child, couple in enumerate(parents) for p in couple or ()]
    if not below:
        return [0] * size
    # One further unknown for each couple is at least the distance between its generations.
    apart = [
        sign * (unit[father] - unit[mother]) - unit[size + at]
        for at, (father, mother) in enumerate(couples)
        for sign in (1, -1)
    ]
    cost = 10 * size * unit[size:].sum(axis=0) - np.sum(below, axis=0)
    cost[:size] += 1e-4
    bounds = [-1] * len(below) + [0] * len(apart)
    best = linprog(cost, np.array(below + apart), bounds, integrality=1)
    return [round(level) for level in best.x[:size]]


def _blocks(generation: list[int], pairs: list[Couple]) -> list[list[Block]]:
    """For each set of partners and twins, the orders in which they stand closest together."""
    groups = {person: [person] for person in range(len(generation))}
    for first, second in pairs:
        if groups[first] is not groups[second]:
            joined = groups[first] + groups[second]
            groups |= dict.fromkeys(joined, joined)
    blocks = []
    for group in {id(group): group for group in groups.values()}.values():
        links = [pair for pair in pairs if pair[0] in group]
        # In a large set, such as one man's many partners, he goes in the middle.
        by_links = sorted(group, key=lambda person: -sum(person in pair for pair in links))
        orders = [(*by_links[1::2][::-1], *by_links[::2]), (*by_links[::2][::-1], *by_links[1::2])]
        if len(group) <= _LARGEST_SEARCHED_BLOCK:
            orders = list(itertools.permutations(group))
        lengths = [sum(abs(order.index(a) - order.index(b)) for a, b in links) for order in orders]
        shortest = min(lengths)
        blocks.append([order for at, order in enumerate(orders) if lengths[at] == shortest])
    return blocks


class _Ordering:
    """A search for the order of each generation in which the fewest lines of descent cross."""

    def __init__(
        self, blocks: list[list[Block]], generation: list[int], children: dict[Couple, list[int]]
    ) -> None:
        self.generation = generation
        self.choices = {person: orders for orders in blocks for person in orders[0]}
        self.parents = {child: couple for couple in children for child in children[couple]}
        lines = [(*couple, child) for child, couple in self.parents.items()]
        self.lines = np.array(lines, dtype=int).reshape(-1, 3)
        level = np.array(generation)[self.lines[:, 2]]
        self.same_level = level[:, None] == level
        self.start: Rows = [[] for _ in range(max(generation) + 1)]
        for orders in blocks:
            self.start[generation[orders[0][0]]].append(orders[0])

    def best(self) -> tuple[list[list[int]], int]:
        """Each generation from left to right, and how many lines then cross."""
        best = current = self._sorted_from(self.start, 1)
        fewest = count = self._faults(best)[0]
        rng = np.random.default_rng(0)
        for _ in range(_MOST_MOVES * 50 // max(len(self.generation), 50)):
            if not fewest:
                break
            level = rng.choice(self.generation)
            source, target = rng.integers(len(current[level]), size=2)
            orders = self.choices[current[level][source][0]]
            rows = _moved(current, level, source, target, orders[rng.integers(len(orders))])
            rows = self._sorted_from(rows, level + 1) if rng.random() < 0.8 else rows
            # Sometimes a step back, to get out of a corner.
            if (tried := self._faults(rows)[0]) <= count + rng.exponential(0.4):
                current, count = rows, tried
                if count < fewest:
                    best, fewest = current, count
        best = self._conventional(best)
        return [list(itertools.chain(*row)) for row in best], self._faults(best)[0]

    def _conventional(self, best: Rows) -> Rows:
        """Put men on the left and siblings in the data's order, where no more lines cross."""
        least, places = (
            self._faults(best),
            [(k, i) for k, r in enumerate(best) for i in range(len(r))],
        )
        for level, at in places * max(200 // len(places), 1):
            block = best[level][at]
            for target, order in [(max(at - 1, 0), block), (at, block[::-1])]:
                rows = self._sorted_from(_moved(best, level, at, target, order), level + 1)
                if (faults := self._faults(rows)) < least:
                    best, least = rows, faults
                    break
        return best

    def _faults(self, rows: Rows) -> tuple[int, int]:
        """The lines that cross, and the couples and siblings who stand the wrong way round."""
        father, mother, child = self._ranks(rows)[self.lines.T]
        above, reversed_ = father + mother, self.same_level & (child[:, None] > child)
        siblings = (above[:, None] == above) & (self.lines[:, 2, None] < self.lines[:, 2])
        unusual = np.sum(reversed_ & siblings) + np.sum(father > mother)
        return int(np.sum(reversed_ & (above[:, None] < above))), int(unusual)

    def _ranks(self, rows: Rows) -> Ints:
        rank = np.empty(len(self.generation), dtype=int)
        for row in rows:
            people = list(itertools.chain(*row))
            rank[people] = range(len(people))
        return rank

    def _sorted_from(self, rows: Rows, start: int) -> Rows:
        """Sort the generations from `start` on by their parents' places. Founders stay put."""
        rows = [list(row) for row in rows]
        for row in rows[start:]:
            above = self._ranks(rows)[self.lines[:, :2]].sum(axis=1).tolist()
            pull = dict(zip(self.parents, above, strict=True))
            pulls = {block: [pull[p] for p in block if p in pull] for block in row}
            slots = [at for at, block in enumerate(row) if pulls[block]]
            moved = sorted((row[at] for at in slots), key=lambda b: sum(pulls[b]) / len(pulls[b]))
            for at, block in zip(slots, moved, strict=True):
                row[at] = min([block, *self.choices[block[0]]], key=partial(_inversions, pull=pull))
        return rows


def _moved(rows: Rows, level: int, source: int, target: int, order: Block) -> Rows:
    rows = [list(row) for row in rows]
    rows[level].pop(source)
    rows[level].insert(target, order)
    return rows


def _inversions(block: Block, pull: dict[int, int]) -> int:
    return sum(a > b for a, b in itertools.combinations([pull[p] for p in block if p in pull], 2))


def _positions(
    rows: list[list[int]],
    children: dict[Couple, list[int]],
    anchors: dict[Couple, Couple],
    pairs: list[Couple],
) -> Floats:
    """Least squares that centres children under their parents, in the given order."""
    from scipy.optimize import nnls

    size = sum(map(len, rows))
    couples = {*pairs, *anchors.values()}
    # x is the tightest packing, plus the spare room before each person in their row.
    packed, spare = np.zeros(size), np.zeros((size, size))
    for row in rows:
        for at, person in enumerate(row):
            together = at and {(row[at - 1], person), (person, row[at - 1])} & couples
            packed[person] = packed[row[at - 1]] + (_PARTNER_GAP if together else 1) if at else 0
            spare[person, row[: at + 1]] = 1
    unit = np.eye(size)
    wishes = [0.001 * unit[0], *(2 * (unit[a] - unit[b]) for a, b in pairs)]
    for couple, below in children.items():
        start = unit[list(anchors[couple])].mean(axis=0)
        ends = sorted(below, key=packed.__getitem__)
        wishes += [2 * (start - (unit[ends[0]] + unit[ends[-1]]) / 2)]
        wishes += [0.2 * (unit[ends[0]] - unit[ends[-1]])]
    wishes += [0.03 * (unit[row[0]] - unit[row[-1]]) for row in rows]
    matrix = np.array(wishes)
    return packed + spare @ nnls(matrix @ spare, -matrix @ packed, maxiter=50 * size)[0]
