"""The pass over a `TreeOrder`: the log-likelihoods and their gradient, for the solvers' inner loop.

On the way up, a person's table gathers all that hangs on them. On the way down it is replaced by
the sum over everyone else, which is the derivative in that table.

Numba's cache notices changes to this file only. Touch it after an edit of what it imports.
"""

from typing import Any

import numpy as np
from numba import njit

from bayespen.arrays import Floats, Ints
from bayespen.elementary import exp, expm1
from bayespen.genetics import couple_products as to
from bayespen.genetics.lanes import LANES, gather, scatter
from bayespen.genetics.peeling import SMALLEST
from bayespen.genetics.tree_order import TreeOrder

# A difference below this share of the whole sum has lost too many digits.
_CANCELLED = 1e-5
# These kernels make no arrays. Counting references to those they are given would double their time.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_kernel = njit(cache=True, nogil=True, fastmath={"contract"}, **_OPTIONS)
_helper = njit(no_cpython_wrapper=True, **_OPTIONS)


def peel_trees(
    levels: tuple[int, ...],
    log_likelihood: Floats,
    weight: Floats,
    genotype_class: Ints,
    order: TreeOrder,
) -> tuple[Floats, Floats]:
    """Each family's log-likelihood as by `peel`, and the gradient of their weighted sum.

    A family that is not a tree, or whose sum is too small to trust, gets NaN and adds nothing.
    """
    treeless, chunks, nodes, batches, members, roots, factors, constants, places = order
    memory = np.empty(LANES * places[-1])
    # A vector that straddles two lines of the cache is read at half the speed.
    work = memory[(LANES - memory.ctypes.data // 8 % LANES) % LANES :]
    largest, sums = np.zeros(len(factors)), np.zeros((3, len(treeless)))
    _load(levels, work, places, constants, log_likelihood, genotype_class, factors, largest)
    _passes(
        levels, work, places, chunks, nodes, batches, members, roots, factors, largest, weight, sums
    )
    gradient = np.zeros(log_likelihood.shape)
    _collect(levels, work, places, genotype_class, factors, gradient)
    return sums[2] + treeless, gradient


@_kernel
def _load(
    levels: tuple[int, ...],
    work: Floats,
    places: Ints,
    constants: Floats,
    log_likelihood: Floats,
    genotype_class: Ints,
    factors: Ints,
    largest: Floats,
) -> None:
    """Write the constants and the factors' tables, each divided by the exp of its `largest`."""
    width, most, tables, slopes = places[0], places[1], LANES * places[5], LANES * places[6]
    # The people's place is free for now.
    logs, columns, plain = work[LANES * places[7] :], log_likelihood.shape[1], 0
    for i in range(len(constants)):
        work[i] = constants[i]
    for row in range(len(factors)):
        record, top = factors[row, 0], -1e300
        for c in range(columns):
            own = log_likelihood[np.uint64(record), c] if record >= 0 else 0.0
            logs[np.uint64(row * columns + c)], top = own, max(top, own)
        if not factors[row, 1]:
            largest[row], plain = top, plain + 1
            for c in range(columns):
                logs[np.uint64(row * columns + c)] -= top
    values = logs[len(factors) * columns :]
    for i in range(np.uint64(tables), np.uint64(slopes + len(factors) * width)):
        work[i] = 0.0
    for i in range(len(factors) * columns):
        values[i] = exp(logs[i])
    for power in range(min(most, 2)):
        # Those who are counted come last, and alone have a chance of being a case.
        for i in range(np.uint64(plain * columns), np.uint64(power * len(factors) * columns)):
            values[i] = -expm1(logs[i])
        for row in range(plain * power, len(factors)):
            for g in range(3):
                start = row * columns + genotype_class[g] * len(levels)
                at = tables + (row * most + power) * width + g * len(levels)
                for k in range(len(levels)):
                    work[np.uint64(at + k)] = values[np.uint64(start + k)]


@_kernel
def _collect(
    levels: tuple[int, ...],
    work: Floats,
    places: Ints,
    genotype_class: Ints,
    factors: Ints,
    gradient: Floats,
) -> None:
    """From the derivatives in the factors to those in their records' logarithms."""
    width, most, tables, slopes = places[0], places[1], LANES * places[5], LANES * places[6]
    for row in range(len(factors)):
        for g in range(3 if factors[row, 0] >= 0 else 0):
            out = gradient[np.uint64(factors[row, 0]), genotype_class[g] * len(levels) :]
            at = row * width + g * len(levels)
            factor = tables + at + row * width * (most - 1)
            for k in range(len(levels)):
                out[k] += work[np.uint64(slopes + at + k)] * work[np.uint64(factor + k)]


@_kernel
def _passes(
    levels: tuple[int, ...],
    work: Floats,
    places: Ints,
    chunks: Ints,
    nodes: Ints,
    batches: Ints,
    members: Ints,
    roots: Ints,
    factors: Ints,
    largest: Floats,
    weight: Floats,
    sums: Floats,
) -> None:
    """The rows of `sums` get each family's whole sum, that over too few cases, and the result."""
    width, most, ones, passed, priors, tables, slopes, people, kept, spare, _ = places
    own, visiting = width // LANES, (ones, passed, people, spare, width)
    for c in range(len(chunks)):
        count, is_few = chunks[c, 6], chunks[c, 7]
        own_nodes, own_batches = (
            nodes[chunks[c, 0] : chunks[c, 3]],
            batches[chunks[c, 1] : chunks[c, 4]],
        )
        for i in range(count * width):
            work[LANES * people + i] = i < width
        for node in range(len(own_nodes)):
            factor, prior = (
                tables + own_nodes[node, 0] * own * most,
                priors + own_nodes[node, 1] * own,
            )
            to.by_own_state(
                levels, work, people + (1 + node) * count * own, factor, prior, count, 1
            )
        end = _up(levels, work, visiting, count, own_batches, members, kept)
        for root in range(chunks[c, 2], chunks[c, 5]):
            at, f, total, scale = LANES * (people + roots[root, 0]), roots[root, 1], 0.0, 0.0
            for power in range(count):
                for state in range(3 * len(levels)):
                    total += work[np.uint64(at + power * width + state)]
            for node in range(np.uint64(roots[root, 2]), np.uint64(roots[root, 3])):
                scale += largest[nodes[node, 0]]
            sums[is_few, f] = total
            total = sums[0, f] - sums[1, f]
            trusted = total > max(SMALLEST, _CANCELLED * sums[0, f])
            sums[2, f] = np.log(total) + scale if trusted else np.nan
            slope = (1 - 2 * is_few) * weight[f] / total if trusted else 0.0
            for i in range(count * width):
                work[np.uint64(at + i)] = slope if i < width else 0.0
        if not chunks[c, 8]:
            continue
        _down(levels, work, visiting, count, own_batches, members, end)
        for node in range(len(own_nodes)):
            at, row = people + (1 + node) * count * own, own_nodes[node, 0]
            prior = priors + own_nodes[node, 1] * own
            to.add_by_own_state(
                levels, work, slopes + row * own, at + (count - 1) * own, prior, 1, 1
            )
            # Someone who is counted matters only if the others are just one case short.
            for power in range(0 if count == 1 or factors[row, 1] else count - 1):
                to.add_by_own_state(levels, work, slopes + row * own, at + power * own, prior, 1, 1)


@_helper
def _up(
    levels: tuple[int, ...],
    work: Floats,
    places: Any,
    n: int,
    batches: Ints,
    members: Ints,
    at: int,
) -> int:
    """Visit the couples, keeping their tables from the place `at` on, and return where those end.

    A batch keeps its pivots, their messages, both parents, and the couple before each child and
    after the last. Each child's brood lies between two of those.
    """
    ones, passed, people, table, width = places
    person, brood = n * width, n * 3 * (2 * len(levels) - 1)
    turned = table + person
    for batch in range(len(batches)):
        downwards, children, first = batches[batch, 0], batches[batch, 1], batches[batch, 2]
        pivot, message, father, mother = at, at + person, at + 2 * person, at + 3 * person
        couple, live = ones, 1
        gather(levels, work, pivot, people, members, first, n)
        gather(levels, work, father, people, members, first + 1, n)
        at += 4 * person
        if downwards:
            couple, live = at, n
            gather(levels, work, mother, people, members, first + 2, n)
            to.parents_to_couple(levels, work, couple, father, mother, n, n)
        at += 2 * brood
        for child in range(children):
            gather(levels, work, table, people, members, first + 2 + downwards + child, n)
            to.child_to_brood(levels, work, at, table, passed, n, 1)
            to.brood_to_couple(levels, work, at + brood, at, couple, n, live)
            couple, live, at = at + brood, n, at + 3 * brood
        if downwards:
            to.couple_to_brood(levels, work, turned, couple, ones, n, 1)
            to.brood_to_child(levels, work, message, turned, passed, n, 1)
        else:
            to.couple_to_parent(levels, work, message, father, couple, n, n)
        to.by_state(levels, work, table, pivot, message, n, n)
        scatter(levels, work, table, people, members, first, n)
    return at


@_helper
def _down(
    levels: tuple[int, ...],
    work: Floats,
    places: Any,
    n: int,
    batches: Ints,
    members: Ints,
    at: int,
) -> None:
    """The same visits backwards. `later` is the couple's table without what came before a child."""
    ones, passed, people, table, width = places
    person, brood = n * width, n * 3 * (2 * len(levels) - 1)
    outside, rest, turned = table + person, table + 2 * person, table + 3 * person
    later, other = turned + brood, turned + 3 * brood
    for batch in range(len(batches) - 1, -1, -1):
        downwards, children, first = batches[batch, 0], batches[batch, 1], batches[batch, 2]
        pivot = at - (2 + 3 * children) * brood - 4 * person
        message, father, mother = pivot + person, pivot + 2 * person, pivot + 3 * person
        gather(levels, work, outside, people, members, first, n)
        to.by_state(levels, work, table, outside, message, n, n)
        scatter(levels, work, table, people, members, first, n)
        to.by_state(levels, work, rest, outside, pivot, n, n)
        if downwards:
            to.child_to_brood(levels, work, turned, rest, passed, n, 1)
            to.brood_to_couple(levels, work, later, turned, ones, n, 1)
        else:
            to.parents_to_couple(levels, work, later, rest, father, n, n)
            to.couple_to_parent(levels, work, table, rest, at - 2 * brood, n, n)
            scatter(levels, work, table, people, members, first + 1, n)
        for child in range(children - 1, -1, -1):
            at -= 3 * brood
            couple, live = (at - 2 * brood, n) if child or downwards else (ones, 1)
            to.couple_to_brood(levels, work, turned, later, couple, n, live)
            to.brood_to_child(levels, work, table, turned, passed, n, 1)
            scatter(levels, work, table, people, members, first + 2 + downwards + child, n)
            if child or downwards:
                to.brood_to_couple(levels, work, other, at, later, n, n)
                later, other = other, later
        for parent in range(2 * downwards):
            to.couple_to_parent(levels, work, table, father if parent else mother, later, n, n)
            scatter(levels, work, table, people, members, first + 1 + parent, n)
        at = pivot
