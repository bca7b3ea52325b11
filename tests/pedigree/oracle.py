"""Random small pedigrees, and the slow, obvious sum over everyone's genotype."""

import itertools

import numpy as np
import pandas as pd


def people(*rows, family="A", **columns):
    """A family from (id, father, mother) rows."""
    return pd.DataFrame(rows, columns=["id", "father", "mother"]).assign(family=family, **columns)


def random_family(rng, size):
    """Anyone may have children with anyone, so loops and several partners are common."""
    rows = [(1, None, None, "M", None), (2, None, None, "F", None)]
    while len(rows) < size:
        number, sex, luck = len(rows) + 1, rng.choice(["F", "M"]), rng.random()
        if luck < 0.15:
            index = rng.integers(len(rows))
            rows[index] = (*rows[index][:4], rows[index][4] or number)
            rows.append((number, *rows[index][1:]))
        elif luck < 0.35:
            rows.append((number, None, None, sex, None))
        else:
            father, mother = (rng.choice([row[0] for row in rows if row[3] == s]) for s in "MF")
            rows.append((number, father, mother, sex, None))
    family = pd.DataFrame(rows, columns=["id", "father", "mother", "sex", "twin"])
    return family.astype({"father": float, "mother": float, "twin": float}).assign(family=1)


def joint(family, frequency):
    """Every assignment of copies to the rows of one family, and its probability."""
    copies = np.array(list(itertools.product(range(3), repeat=len(family))))
    of = dict(zip(family["id"], copies.T, strict=True))
    probability, first_twin = np.ones(len(copies)), {}
    for person in family.itertuples():
        own, twin = of[person.id], getattr(person, "twin", None)
        if pd.notna(twin) and first_twin.setdefault(twin, person.id) != person.id:
            probability *= own == of[first_twin[twin]]
            continue
        a, b = (of[p] / 2 if pd.notna(p) else frequency for p in (person.father, person.mother))
        probability *= np.choose(own, [(1 - a) * (1 - b), a + b - 2 * a * b, a * b])
    return copies, probability


def brute_force(family, frequency, factors):
    """The log-likelihood and everyone's P(copies), given a factor per row and number of copies."""
    copies, probability = joint(family, frequency)
    probability = probability * factors[np.arange(len(family)), copies].prod(axis=1)
    marginals = np.column_stack([probability @ (copies == g) for g in range(3)])
    return np.log(probability.sum()), marginals / probability.sum()


def states(points, frequency):
    """P(state) for a founder and P(child | father, mother). A state is (copies, polygene)."""

    def normal(mean, variance):
        density = np.exp(-((points - np.asarray(mean)[..., None]) ** 2) / (2 * variance))
        return density / density.sum(axis=-1, keepdims=True)

    def copies(a, b):
        return np.stack([(1 - a) * (1 - b), a + b - 2 * a * b, a * b], axis=-1)

    halves, size = np.arange(3) / 2, 3 * len(points)
    founder = np.outer(copies(frequency, frequency), normal(0, 1)).ravel()
    mendel, mixing = copies(halves[:, None], halves), normal((points[:, None] + points) / 2, 0.5)
    return founder, np.einsum("fmc,xyz->fxmycz", mendel, mixing).reshape(size, size, size)


def family_sum(family, frequency, points, factors, well=None, needed=0):
    """The sum, over everyone's state, of the product of `factors` (rows by states).

    `well` holds, for some rows, the chance of not being a case. Every pattern of cases among them
    is then listed, and those with `needed` cases or more are added up.
    """
    founder, child = states(points, frequency)
    twins = family["twin"] if "twin" in family else pd.Series(np.nan, index=family.index)
    same = family["id"].groupby(twins).transform("first").fillna(family["id"])
    axis = dict(zip(family["id"], pd.factorize(same)[0].tolist(), strict=True))
    operands, patterns = [], []
    for row, (person, first) in enumerate(zip(family.itertuples(), same, strict=True)):
        own = axis[person.id]
        operands += [factors[row], [own]]
        if person.id == first and person.father in axis:
            operands += [child, [axis[person.father], axis[person.mother], own]]
        elif person.id == first:
            operands += [founder, [own]]
        if row in (well or {}):
            patterns.append(len(family) + row)
            operands += [np.stack([well[row], 1 - well[row]]), [patterns[-1], own]]
    by_pattern = np.einsum(*operands, patterns, optimize=("greedy", 10**8))
    return by_pattern[np.indices(by_pattern.shape).sum(axis=0) >= needed].sum()


def corrected(family, frequency, points, history, well, rule, min_cases=0):
    """One family's log-likelihood under a rule, straight from its definition.

    `history` and `well` are rows by states: the chances of each person's history, and of no onset
    by their current age.
    """
    copies = np.arange(3).repeat(len(points))
    result = family[["carrier"]].to_numpy()
    test = np.isnan(result) | (result == np.minimum(copies, 1))
    everything = family_sum(family, frequency, points, history * test)
    if rule == "none":
        return np.log(everything)
    proband = family[["proband"]].to_numpy() == 1
    given = proband | (rule == "retrospective")
    if rule == "marked":
        given |= family[["ascertained"]].to_numpy() == 1
    factors = np.where(given, history, 1) * np.where(proband, test, 1)
    counted, needed = {}, 0
    if rule == "min_cases":
        known = ~proband[:, 0] & (history != 1).any(axis=1)
        counted = {row: well[row] for row in np.flatnonzero(known)}
        needed = min_cases - (family["case"][~known] == 1).sum()
    return np.log(everything / family_sum(family, frequency, points, factors, counted, needed))
