"""Whole families' states at random, each pattern as often as its share of the peeled sum."""

from typing import Any

import numpy as np
from numba import njit

from bayespen.arrays import Bools, Floats, Ints
from bayespen.genetics.genetic_model import Shape
from bayespen.genetics.peeling import SMALLEST, load_logs
from bayespen.genetics.peeling_steps import others
from bayespen.genetics.sweeps import Terms, sweep, sweep_logs


@njit(cache=True, error_model="numpy")
def draw(
    shape: Shape,
    rng: np.random.Generator,
    log_likelihood: Floats,
    genotype_class: Ints,
    record: Ints,
    known: Floats,
    *order: Any,
) -> tuple[Ints, Bools]:
    """Each person's state, and whether they are counted as a case. The rest is as for peeling.

    The people of an impossible family get the first state.
    """
    first_person, first_step, steps, ends, counted = order[:5]
    ones, states = len(shape[1]) * len(shape[2]), known.shape[1]
    work = np.empty(ends[:, 1].max())
    state, case = np.zeros(len(record), np.int64), np.zeros(len(record), np.bool_)
    for f in range(len(ends)):
        people, end = range(first_person[f], first_person[f + 1]), ends[f, 0]
        if not len(people):
            continue
        own_steps = steps[first_step[f] : first_step[f] + ends[f, 2]]
        for in_logs in (False, True):
            work[:ones], work[ones : ends[f, 1]] = 0.0, -np.inf
            load_logs(work[ones:], people, log_likelihood, genotype_class, record, known, counted)
            if in_logs:
                sweep_logs(work, own_steps, order[5:9])
                break
            for at in range(ends[f, 1]):
                work[at] = np.exp(work[at]) if work[at] > -np.inf else 0.0
            sweep(shape, work, own_steps, order[5:9], order[9:])
            if SMALLEST < work[end] < np.inf:
                break
        entry, at = _choose(rng, work[: ends[f, 1]], end, own_steps, order[5:9], in_logs), ones
        for p in people:
            case[p] = counted[p] and entry[at + 2 * states] >= 0
            state[p] = max(entry[at + 2 * states * case[p]], 0)
            at += 2 * states * (1 + counted[p])
    return state, case


@njit(cache=True, error_model="numpy")
def _choose(
    rng: np.random.Generator, work: Floats, end: int, steps: Ints, forms: Terms, in_logs: bool
) -> Ints:
    """At each table's place, its chosen entry or -1.

    An entry is a sum of terms. Going back through the steps, one term of each chosen entry is
    drawn, which chooses an entry in each of the two tables that it multiplies.
    """
    first_term, terms, weights, _ = forms
    entry = np.full(len(work), -1, np.int32)
    # How much of the chosen entry is yet to be passed, as a share. It stops short of rounding.
    ahead = np.empty(len(work))
    entry[end], ahead[end] = 0, rng.random() * (1 - 1e-9)
    for row in range(len(steps) - 1, -1, -1):
        kind, out, x, y = steps[row, 0], steps[row, 1], steps[row, 2], steps[row, 3]
        chosen, form, target = entry[out], kind // 3, kind % 3
        if chosen < 0 or ahead[out] < 0:
            continue
        a, b = others(target)
        for t in range(first_term[form], first_term[form + 1]):
            if terms[t, target] != chosen:
                continue
            left, right, whole = work[x + terms[t, a]], work[y + terms[t, b]], work[out + chosen]
            share = np.exp(left + right - whole) if in_logs else left * right / whole
            ahead[out] -= weights[t] * share
            if ahead[out] < 0:
                entry[x], ahead[x] = terms[t, a], rng.random() * (1 - 1e-9)
                entry[y], ahead[y] = terms[t, b], rng.random() * (1 - 1e-9)
                break
    return entry
