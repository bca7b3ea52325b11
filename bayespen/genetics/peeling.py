"""The pass over a peeling order: each family's likelihood, and each person's state.

The likelihood is linear in each person's table, so its derivatives there give the probabilities of
the person's states. They are also the log-likelihood's gradient.
"""

from typing import Any

import numpy as np
from numba import njit

from bayespen.arrays import Floats, Ints
from bayespen.genetics.genetic_model import Shape
from bayespen.genetics.sweeps import sweep, sweep_logs

# No table entry exceeds 1, so a likelihood above this has lost nothing that matters to underflow.
SMALLEST = 1e-250


@njit(cache=True, nogil=True, error_model="numpy")
def peel(
    shape: Shape,
    log_likelihood: Floats,
    genotype_class: Ints,
    record: Ints,
    known: Floats,
    *order: Any,
) -> tuple[Floats, Floats]:
    """Each family's log-likelihood, and each person's probability of each column.

    `log_likelihood` has a column for each genotype class and level of the polygene. With g copies
    and level k, person p contributes the factor

        known[p, (g, k)] * exp(log_likelihood[record[p], (genotype_class[g], k)]),

    where `known` holds a founder's frequencies and the test result, and a negative `record` means
    no phenotype. `shape` is the `GeneticModel`'s, and `order` a `PeelingOrder`.
    The record of someone whom it counts is that of
    staying well, and in place of probabilities they get the derivatives in that record. An
    impossible family gets minus infinity, and zeros. One that is given no room is passed over.
    """
    first_person, first_step, steps, ends, counted = order[:5]
    levels, states = len(shape[0]), 3 * len(shape[0])
    ones, forms, passed = len(shape[1]) * len(shape[2]), order[5:9], order[9:]
    largest, factors = _factors(log_likelihood, record, counted, first_person, ends)
    work = np.ones(ends[:, 1].max())
    result = np.zeros(len(ends))
    probability = np.zeros((len(record), log_likelihood.shape[1]))

    for f in range(len(ends)):
        people, end = range(np.uint64(first_person[f]), np.uint64(first_person[f + 1])), ends[f, 0]
        if not len(people) or not ends[f, 1]:
            continue
        work[end + 1], scale, at = 1.0, 0.0, ones
        for p in people:
            r = np.uint64(record[p] + 1)
            scale += 0.0 if counted[p] else largest[r]
            for g in range(3):
                for k in range(levels):
                    column, state = np.uint64(genotype_class[g] * levels + k), g * levels + k
                    share = known[p, state]
                    work[np.uint64(at + state)] = share * factors[np.uint64(counted[p]), r, column]
                    if counted[p]:
                        work[np.uint64(at + 2 * states + state)] = share * factors[2, r, column]
            if counted[p]:  # The sum may not depend on both, and then no step sets the derivatives.
                for i in range(at + states, at + 2 * states):
                    work[np.uint64(i)] = work[np.uint64(i + 2 * states)] = 0.0
            at += 2 * states * (1 + counted[p])
        own_steps = steps[first_step[f] : first_step[f + 1]]
        sweep(shape, work, own_steps, forms, passed)
        if work[end] > SMALLEST:
            result[f], inverse, at = scale + np.log(work[end]), 1 / work[end], ones
            for p in people:
                for g in range(3):
                    for k in range(levels):
                        place = at + g * levels + k
                        slope = work[np.uint64(place + states)]
                        if counted[p]:
                            slope -= work[np.uint64(place + 3 * states)]
                        column = np.uint64(genotype_class[g] * levels + k)
                        probability[p, column] += work[np.uint64(place)] * slope * inverse
                at += 2 * states * (1 + counted[p])
            continue

        # A very large family, or extreme hazards: again, slowly, in logarithms.
        work[:ones], work[ones : ends[f, 1]], work[end + 1] = 0.0, -np.inf, 0.0
        load_logs(work[ones:], people, log_likelihood, genotype_class, record, known, counted)
        sweep_logs(work, own_steps, forms)
        result[f], at = work[end], ones
        for p in people:
            for state in range(states if work[end] > -np.inf else 0):
                own = work[at + state] - work[end]
                slope = np.exp(own + work[at + states + state])
                if counted[p]:
                    slope -= np.exp(own + work[at + 3 * states + state])
                probability[p, genotype_class[state // levels] * levels + state % levels] += slope
            at += 2 * states * (1 + counted[p])
        work[:ones] = 1.0
    return result, probability


@njit(cache=True)
def _factors(
    log_likelihood: Floats, record: Ints, counted: Ints, first_person: Ints, ends: Ints
) -> tuple[Floats, Floats]:
    """Each record's largest log-likelihood, and three tables for the records that are in use.

    They are its likelihood over that largest, and for those who are counted the chances of staying
    well and of not. Row 0 is for people without a phenotype.
    """
    records, columns = log_likelihood.shape
    largest, factors = np.zeros(records + 1), np.empty((3, records + 1, columns))
    factors[0, 0] = 1.0
    wanted = np.zeros((2, records + 1), dtype=np.bool_)
    for f in range(len(ends)):
        for p in range(first_person[f], first_person[f + 1] if ends[f, 1] else 0):
            wanted[int(counted[p]), record[p] + 1] = True
    for r in range(records):
        if wanted[0, r + 1]:
            top = log_likelihood[r, 0]
            for c in range(1, columns):
                top = max(top, log_likelihood[r, c])
            largest[r + 1] = top
            for c in range(columns):
                own = log_likelihood[r, c]
                factors[0, r + 1, c] = 1.0 if own == top else np.exp(own - top)
        if wanted[1, r + 1]:
            for c in range(columns):
                case = -np.expm1(log_likelihood[r, c])
                factors[1, r + 1, c] = 1 - case if case < 0.9 else np.exp(log_likelihood[r, c])
                factors[2, r + 1, c] = case
    return largest, factors


@njit(cache=True, _nrt=False)
def load_logs(
    tables: Floats,
    people: range,
    log_likelihood: Floats,
    genotype_class: Ints,
    record: Ints,
    known: Floats,
    counted: Ints,
) -> None:
    """Write the logarithms of these people's tables, each with room for its derivatives."""
    states, at = known.shape[1], 0
    levels = states // 3
    for p in people:
        for state in range(states):
            column = genotype_class[state // levels] * levels + state % levels
            phenotype = log_likelihood[record[p], column] if record[p] >= 0 else 0.0
            tables[at + state] = np.log(known[p, state]) + phenotype
            if counted[p]:
                tables[at + 2 * states + state] = np.log(known[p, state] * -np.expm1(phenotype))
        at += 2 * states * (1 + counted[p])


@njit(cache=True, nogil=True)
def pool(
    family_weight: Floats,
    probability: Floats,
    log_likelihood: Floats,
    record: Ints,
    first_person: Ints,
) -> Floats:
    """The weighted number of people expected in each record and column.

    This is the gradient of `family_weight @ peel(...)[0]` in `log_likelihood`, and EM's E step.
    """
    expected = np.zeros(log_likelihood.shape)
    for f in range(len(family_weight)):
        for p in range(first_person[f], first_person[f + 1] if family_weight[f] else 0):
            if record[p] >= 0:
                for c in range(probability.shape[1]):
                    expected[np.uint64(record[p]), c] += family_weight[f] * probability[p, c]
    return expected
