"""The pass over a peeling order: each family's likelihood, and each person's genotype.

The likelihood is linear in each person's table, so running the steps backwards, as automatic
differentiation does, gives the genotype probabilities. They are also the log-likelihood's gradient.
"""

import numpy as np
from numba import njit

from bayespen.arrays import Floats, Ints
from bayespen.genetics.peeling_order import CHILD, COUPLE

# No table entry exceeds 1, so a likelihood above this has lost nothing that matters to underflow.
_SMALLEST = 1e-250


@njit(cache=True, error_model="numpy")
def peel(
    log_likelihood: Floats,
    genotype_class: Ints,
    record: Ints,
    known: Floats,
    first_person: Ints,
    first_step: Ints,
    steps: Ints,
    first_term: Ints,
    terms: Ints,
    weights: Floats,
    transmission: Floats,
) -> tuple[Floats, Floats]:
    """Each family's log-likelihood, and each person's probabilities of 0, 1 and 2 copies.

    With g copies, person p contributes the factor

        known[p, g] * exp(log_likelihood[record[p], genotype_class[g]]),

    where `known` holds a founder's genotype frequencies and the test result, and a negative
    `record` means no phenotype. The other arguments are a `PeelingOrder`. An impossible family
    gets minus infinity, and probabilities of zero.
    """
    records, classes = log_likelihood.shape
    # The extra last row, which record -1 selects, is for people without a phenotype.
    largest = np.zeros(records + 1)
    relative = np.ones((records + 1, classes))
    for r in range(records):
        top = log_likelihood[r, 0]
        for c in range(1, classes):
            top = max(top, log_likelihood[r, c])
        largest[r] = top
        for c in range(classes):
            if log_likelihood[r, c] != top:
                relative[r, c] = np.exp(log_likelihood[r, c] - top)

    families = len(first_person) - 1
    size = 1
    for f in range(families):
        if first_step[f + 1] > first_step[f]:
            size = max(size, int(steps[first_step[f + 1] - 1, 3]) + 1)
    value, adjoint = np.empty(size), np.empty(size)
    result = np.zeros(families)
    probability = np.zeros((len(record), 3))
    class0, class1, class2 = genotype_class[0], genotype_class[1], genotype_class[2]

    for f in range(families):
        start, stop = first_person[f], first_person[f + 1]
        if start == stop:
            continue
        own_steps = steps[first_step[f] : first_step[f + 1]]
        end = np.int64(own_steps[-1, 3])
        value[0], scale = 1.0, 0.0
        for p in range(start, stop):
            r, at = record[p], 1 + 3 * (p - start)
            scale += largest[r]
            value[at] = known[p, 0] * relative[r, class0]
            value[at + 1] = known[p, 1] * relative[r, class1]
            value[at + 2] = known[p, 2] * relative[r, class2]
        _sweep(value, adjoint, own_steps, (first_term, terms, weights), transmission)
        if value[end] > _SMALLEST:
            result[f] = scale + np.log(value[end])
            inverse = 1 / value[end]
            for p in range(start, stop):
                for g in range(3):
                    at = np.uint64(1 + 3 * (p - start) + g)
                    probability[p, g] = value[at] * adjoint[at] * inverse
            continue
        # A very large family, or extreme hazards: again, slowly, in logarithms.
        value[0] = 0.0
        for p in range(start, stop):
            for g in range(3):
                phenotype = log_likelihood[record[p], genotype_class[g]] if record[p] >= 0 else 0.0
                value[1 + 3 * (p - start) + g] = np.log(known[p, g]) + phenotype
        _sweep_logs(value, adjoint, own_steps, first_term, terms, weights)
        result[f] = value[end]
        if value[end] > -np.inf:
            for p in range(start, stop):
                for g in range(3):
                    place = 1 + 3 * (p - start) + g
                    probability[p, g] = np.exp(value[place] + adjoint[place] - value[end])
    return result, probability


@njit(cache=True)
def _sweep(
    value: Floats, adjoint: Floats, steps: Ints, kinds: tuple[Ints, Ints, Floats], passes: Floats
) -> None:
    """Run one family's steps, then find the last result's derivative in every table entry.

    Most steps form a couple or absorb a child. Their fixed loops unroll, which doubles the speed.
    """
    first_term, terms, weights = kinds
    for s in range(len(steps)):
        kind, left, right, out = steps[s, 0], steps[s, 1], steps[s, 2], steps[s, 3]
        if kind == CHILD:
            child = value[right], value[right + 1], value[right + 2]
            for pair in range(9):
                value[out + pair] = value[left + pair] * _inherit(passes, pair, child)
        elif kind == COUPLE:
            for pair in range(9):
                value[out + pair] = value[left + pair // 3] * value[right + pair % 3]
        else:
            for i in range(out, steps[s + 1, 3] if s + 1 < len(steps) else out + 1):
                value[i] = 0.0
            for t in range(np.uint64(first_term[kind]), np.uint64(first_term[kind + 1])):
                j, k, i = left + terms[t, 0], right + terms[t, 1], out + terms[t, 2]
                value[i] += weights[t] * value[j] * value[k]
    adjoint[: steps[-1, 3]] = 0.0
    adjoint[steps[-1, 3]] = 1.0
    for s in range(len(steps) - 1, -1, -1):
        kind, left, right, out = steps[s, 0], steps[s, 1], steps[s, 2], steps[s, 3]
        if kind == CHILD:
            child = value[right], value[right + 1], value[right + 2]
            none = one = two = 0.0
            for pair in range(9):
                passed = adjoint[out + pair] * value[left + pair]
                adjoint[left + pair] = adjoint[out + pair] * _inherit(passes, pair, child)
                none += passed * passes[pair, 0]
                one += passed * passes[pair, 1]
                two += passed * passes[pair, 2]
            adjoint[right], adjoint[right + 1], adjoint[right + 2] = none, one, two
        elif kind == COUPLE:
            for pair in range(9):
                adjoint[left + pair // 3] += adjoint[out + pair] * value[right + pair % 3]
                adjoint[right + pair % 3] += adjoint[out + pair] * value[left + pair // 3]
        else:
            for t in range(np.uint64(first_term[kind]), np.uint64(first_term[kind + 1])):
                j, k, i = left + terms[t, 0], right + terms[t, 1], out + terms[t, 2]
                passed = weights[t] * adjoint[i]
                adjoint[j] += passed * value[k]
                adjoint[k] += passed * value[j]


@njit(cache=True)
def _inherit(passes: Floats, pair: int, child: tuple[float, float, float]) -> float:
    """A child's table, averaged over what a pair of genotypes passes on."""
    return passes[pair, 0] * child[0] + passes[pair, 1] * child[1] + passes[pair, 2] * child[2]


@njit(cache=True)
def _sweep_logs(
    value: Floats, adjoint: Floats, steps: Ints, first_term: Ints, terms: Ints, weights: Floats
) -> None:
    """`_sweep` on the logarithms of all tables."""
    end = steps[-1, 3]
    value[steps[0, 3] : end + 1] = -np.inf
    adjoint[:end] = -np.inf
    adjoint[end] = 0.0
    for s in range(len(steps)):
        kind, left, right, out = steps[s, 0], steps[s, 1], steps[s, 2], steps[s, 3]
        for t in range(first_term[kind], first_term[kind + 1]):
            j, k, i = left + terms[t, 0], right + terms[t, 1], out + terms[t, 2]
            value[i] = np.logaddexp(value[i], np.log(weights[t]) + value[j] + value[k])
    for s in range(len(steps) - 1, -1, -1):
        kind, left, right, out = steps[s, 0], steps[s, 1], steps[s, 2], steps[s, 3]
        for t in range(first_term[kind], first_term[kind + 1]):
            j, k, i = left + terms[t, 0], right + terms[t, 1], out + terms[t, 2]
            passed = np.log(weights[t]) + adjoint[i]
            adjoint[j] = np.logaddexp(adjoint[j], passed + value[k])
            adjoint[k] = np.logaddexp(adjoint[k], passed + value[j])


@njit(cache=True)
def pool(
    family_weight: Floats,
    probability: Floats,
    log_likelihood: Floats,
    genotype_class: Ints,
    record: Ints,
    first_person: Ints,
) -> Floats:
    """The weighted number of people expected in each record and genotype class.

    This is the gradient of `family_weight @ peel(...)[0]` in `log_likelihood`, and EM's E step.
    """
    expected = np.zeros(log_likelihood.shape)
    for f in range(len(family_weight)):
        for p in range(first_person[f], first_person[f + 1]):
            if record[p] >= 0:
                for g in range(3):
                    expected[record[p], genotype_class[g]] += family_weight[f] * probability[p, g]
    return expected
