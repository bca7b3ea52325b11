"""The order in which families without loops or twins are peeled, four couples at a time.

Each such family is a tree, and a *node* is a person in one. A family that must have n cases is two
trees: the whole sum, less that over fewer than n cases. The second has polynomials for tables, with
a coefficient for each count below n.
"""

from typing import NamedTuple

import numpy as np

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.genetics.couple_products import sizes
from bayespen.genetics.family_genotypes import NO_RECORD, FamilyGenotypes
from bayespen.genetics.lanes import LANES
from bayespen.genetics.mendel import TRANSMISSION
from bayespen.genetics.pedigree import NOBODY
from bayespen.genetics.visits import in_batches, plan_visits

# Trees are peeled in chunks with about this many numbers in their people's tables. Larger ones
# leave the processor's cache, and smaller ones leave lanes empty.
_CHUNK = 20_000


class TreeOrder(NamedTuple):
    """A chunk's people start with a table of ones, which stands for absent children."""

    # By family: 0, or NaN if it is not a tree.
    treeless: Floats
    # Rows of: the first node, batch and root, and one past the last of each; the number of
    # coefficients; whether it sums over too few cases; and whether its derivatives are wanted.
    chunks: Ints
    # Rows of: the node's row in `factors`, and which of the priors it has.
    nodes: Ints
    # As from `in_batches`, with the members' places among their chunk's people.
    batches: Ints
    members: Ints
    # Rows of: the place of a tree's last pivot, its family, its first node and one past its last.
    roots: Ints
    # Rows of: a record, and whether it is that of staying well for someone who is counted.
    factors: Ints
    # The start of the workspace.
    constants: Floats
    # The size of a person's table, and the most coefficients. Then where the workspace has: ones,
    # P(level | sum), the priors, the factors, their derivatives, a chunk's people, what its visits
    # keep, spare room, and its end.
    places: Ints


def tree_order(genotypes: FamilyGenotypes, record: Ints, counted: Bools, needed: Ints) -> TreeOrder:
    """Plan the sum of `peeling_order`, for people with these records."""
    pedigree, levels = genotypes.pedigree, len(genotypes.model.levels)
    sums, width, brood, couple = sizes(levels)
    suited, whole, few, lone_priors = _trees(genotypes, record, counted, needed)
    person, is_few = np.r_[whole, few], np.arange(len(whole) + len(few)) >= len(whole)
    family = pedigree.family[person]
    count = np.where(is_few, needed[family], 1)
    trees, chunk, first = _chunks(family, count + is_few, count * width)
    place = (1 + np.arange(len(person)) - first[chunk]) * count * (width // LANES)

    node_of = np.full((2, len(pedigree) + 1), NOBODY)
    node_of[1 * is_few, person] = np.arange(len(person))
    visits = plan_visits(
        *(node_of[1 * is_few, of[person]] for of in (pedigree.father, pedigree.mother))
    )
    batches, members = in_batches(visits, chunk)
    batch_chunk, roots = chunk[members[batches[:, 2], 0]], visits.roots
    every = np.arange(len(first) + 1)
    edges = np.column_stack(
        [np.searchsorted(of, every) for of in (chunk, batch_chunk, chunk[roots])]
    )
    chunks = np.column_stack([edges[:-1], edges[1:], count[first], is_few[first], first >= 0])
    if is_few.any():
        # The derivatives of either tree need the sums of both.
        chunks = np.vstack([chunks[~is_few[first]] * [*[1] * 8, 0], chunks[::-1]])

    counts = counted[person] & is_few
    own = np.where(counted[person] & ~is_few, NO_RECORD, record[person])
    factors, factor = distinct_rows(counts, own)
    lone = ~is_few & ~np.isnan(lone_priors[family, 0])
    kinds = pedigree.founder[person], *genotypes.allowed[person].T
    example, prior = distinct_rows(np.cumsum(lone) * lone, *kinds)
    priors = np.where(
        lone[example, None], lone_priors[family[example]], genotypes.known[person[example]]
    )
    passed = genotypes.model.levels_passed[:sums].repeat(LANES)
    padded = np.pad(priors, ((0, 0), (0, width - 3 * levels))).ravel()
    constants = [np.zeros(LANES * couple), np.ones(LANES * couple), passed, padded]

    most, rows = count.max(initial=1), len(factors) * width // LANES
    kept = count[first][batch_chunk] * (4 * width + couple + batches[:, 1] * (brood + couple))
    room = [len(part) // LANES for part in constants] + [most * rows, rows]
    # The factors are worked out where the people will be.
    room += [max((place + count * width // LANES).max(initial=0), 2 * rows)]
    room += [
        np.bincount(batch_chunk, kept).max(initial=0),
        most * (3 * width + brood + 2 * couple) + 1,
    ]
    return TreeOrder(
        np.where(suited, 0.0, np.nan),
        np.ascontiguousarray(chunks),
        np.column_stack([factor, prior]).astype(np.uint32),
        batches,
        np.append(place, 0)[members],
        np.column_stack([place[roots], family[roots], trees, np.r_[trees, len(person)][1:]]),
        np.column_stack([own[factors], counts[factors]]),
        np.concatenate(constants),
        np.r_[width, most, np.cumsum(room)].astype(np.int64),
    )


def _trees(
    genotypes: FamilyGenotypes, record: Ints, counted: Bools, needed: Ints
) -> tuple[Bools, Ints, Ints, Floats]:
    """The families that are trees, and who is in the whole sums and in those over too few cases.

    Last comes, by family, the prior of someone who is alone in its whole sum, or NaN.
    """
    pedigree, family, families = genotypes.pedigree, genotypes.pedigree.family, len(needed)
    telling = ~genotypes.allowed.all(axis=1) | ((record != NO_RECORD) & ~counted)
    # Those who tell nothing, and have no descendant who does, sum to 1.
    whole = pedigree.with_ancestors(telling)
    few = pedigree.with_ancestors((telling | counted) & (needed > 0)[family])
    tellers = np.bincount(family[telling], minlength=families)
    suited = _are_trees(genotypes, whole) & _are_trees(genotypes, few)
    suited &= (needed <= 0) | (
        (tellers > 0) & (np.bincount(family[counted], None, families) >= needed)
    )

    alone = whole & (suited & (tellers == 1))[family]
    lone = np.flatnonzero(alone & telling)
    lone_priors = np.full((families, genotypes.known.shape[1]), np.nan)
    lone_priors[family[lone]] = _inherited(genotypes.subset(alone))[telling[alone]]
    in_whole = np.flatnonzero(whole & (telling | ~alone) & suited[family])
    in_few = np.flatnonzero(few & suited[family])
    return suited, in_whole, in_few[np.argsort(needed[family[in_few]], kind="stable")], lone_priors


def _are_trees(genotypes: FamilyGenotypes, kept: Bools) -> Bools:
    """By family: whether the `kept` people are all connected, without loops or twins."""
    own, families = genotypes.pedigree.subset(kept), len(genotypes.pedigree.families)
    visits = plan_visits(own.father, own.mother)
    # The members of a loop are never summed out, and nor is a twin.
    connected = np.bincount(own.family[visits.roots], minlength=families) <= 1
    return connected & np.array_equal(genotypes.model.copies_passed, TRANSMISSION)


def _inherited(genotypes: FamilyGenotypes) -> Floats:
    """P(state, own test) for people who are not inbred, and whose ancestors tell nothing.

    It differs from a founder's, because the polygene's grid shifts a little in each generation.
    """
    pedigree, model = genotypes.pedigree, genotypes.model
    shares, done = genotypes.known.copy(), pedigree.father == NOBODY
    passed = model.transmission[model.couples]
    while len(due := np.flatnonzero(~done & done[pedigree.father] & done[pedigree.mother])):
        pairs = shares[pedigree.father[due], :, None] * shares[pedigree.mother[due], None]
        shares[due] *= np.tensordot(pairs, passed)
        done[due] = True
    return shares


def _chunks(family: Ints, kind: Ints, size: Ints) -> tuple[Ints, Ints, Ints]:
    """Each tree's first node, each node's chunk, and each chunk's first node."""
    new_kind = np.diff(kind, prepend=-1) != 0
    trees = np.flatnonzero(new_kind | (np.diff(family, prepend=-1) != 0))
    first = trees[new_kind[trees] | (np.diff(np.cumsum(size)[trees] // _CHUNK, prepend=0) != 0)]
    return trees, np.searchsorted(first, np.arange(len(family)), side="right") - 1, first
