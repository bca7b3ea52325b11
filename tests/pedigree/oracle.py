"""Random small pedigrees, and the slow, obvious sum over everyone's genotype."""

import itertools
from typing import NamedTuple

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
        state, twin = of[person.id], getattr(person, "twin", None)
        if pd.notna(twin) and first_twin.setdefault(twin, person.id) != person.id:
            probability *= state == of[first_twin[twin]]
            continue
        a, b = (of[p] / 2 if pd.notna(p) else frequency for p in (person.father, person.mother))
        probability *= np.choose(state, [(1 - a) * (1 - b), a + b - 2 * a * b, a * b])
    return copies, probability


def brute_force(family, frequency, factors):
    """The log-likelihood and everyone's P(copies), given a factor per row and number of copies."""
    copies, probability = joint(family, frequency)
    probability = probability * factors[np.arange(len(family)), copies].prod(axis=1)
    marginals = np.column_stack([probability @ (copies == g) for g in range(3)])
    return np.log(probability.sum()), marginals / probability.sum()


class Laws(NamedTuple):
    """Any model of inheritance, by sex: {"F": ..., "M": ...}."""

    founders: dict  # P(state)
    children: dict  # P(child's state), indexed [father, mother, child]


def mendel(frequency):
    """One autosomal gene, whose states are 0, 1 and 2 copies."""

    def copies(a, b):
        return np.stack([(1 - a) * (1 - b), a + b - 2 * a * b, a * b], axis=-1)

    halves = np.arange(3) / 2
    founder, child = copies(frequency, frequency), copies(halves[:, None], halves)
    return Laws(dict.fromkeys("FM", founder), dict.fromkeys("FM", child))


def by_alleles(genes):
    """The laws of unlinked genes, each (is X-linked, frequency, mutation rate), and their states.

    A state holds, for each gene, the allele from the father and that from the mother. A man's X
    has none from his father, which is written as 0.
    """
    states = list(itertools.product(itertools.product((0, 1), repeat=2), repeat=len(genes)))

    def chance(sex, state, father=None, mother=None):
        total = 1.0
        for gene, (x_linked, frequency, rate) in enumerate(genes):
            chances = [frequency, frequency]
            if father is not None:
                his = father[gene][1] if x_linked else sum(father[gene]) / 2
                chances = [p + (1 - p) * rate for p in (his, sum(mother[gene]) / 2)]
            if x_linked and sex == "M":
                chances[0] = 0
            for allele, p in zip(state[gene], chances, strict=True):
                total *= p if allele else 1 - p
        return total

    founders = {sex: np.array([chance(sex, state) for state in states]) for sex in "FM"}
    children = {
        sex: np.array([[[chance(sex, c, f, m) for c in states] for m in states] for f in states])
        for sex in "FM"
    }
    return Laws(founders, children), np.array(states)


def with_polygene(laws, points):
    """A state is now one of the genes' and a point of the polygene, the point fastest."""

    def normal(mean, variance):
        density = np.exp(-((points - np.asarray(mean)[..., None]) ** 2) / (2 * variance))
        return density / density.sum(axis=-1, keepdims=True)

    mixing = normal((points[:, None] + points) / 2, 0.5)
    return Laws(
        {sex: np.kron(founder, normal(0, 1)) for sex, founder in laws.founders.items()},
        {sex: np.kron(child, mixing) for sex, child in laws.children.items()},
    )


def family_sum(family, frequency, points, factors, well=None, needed=0):
    """The sum, over everyone's state, of the product of `factors` (rows by states).

    `well` holds, for some rows, the chance of not being a case. Every pattern of cases among them
    is then listed, and those with `needed` cases or more are added up. `frequency` is that of one
    autosomal gene, or any `Laws`.
    """
    laws = with_polygene(frequency if isinstance(frequency, Laws) else mendel(frequency), points)
    twins = family["twin"] if "twin" in family else pd.Series(np.nan, index=family.index)
    same = family["id"].groupby(twins).transform("first").fillna(family["id"])
    axis = dict(zip(family["id"], pd.factorize(same)[0].tolist(), strict=True))
    operands, patterns = [], []
    for row, (person, first) in enumerate(zip(family.itertuples(), same, strict=True)):
        place, sex = axis[person.id], "M" if getattr(person, "sex", "F") == "M" else "F"
        founder, child = laws.founders[sex], laws.children[sex]
        operands += [factors[row], [place]]
        if person.id == first and person.father in axis:
            operands += [child, [axis[person.father], axis[person.mother], place]]
        elif person.id == first:
            operands += [founder, [place]]
        if row in (well or {}):
            patterns.append(len(family) + row)
            operands += [np.stack([well[row], 1 - well[row]]), [patterns[-1], place]]
    by_pattern = np.einsum(*operands, patterns, optimize=("greedy", 10**8))
    return by_pattern[np.indices(by_pattern.shape).sum(axis=0) >= needed].sum()


def corrected(family, frequency, points, history, well, rule, min_cases=0, test=None):
    """One family's log-likelihood under a rule, straight from its definition.

    `history` and `well` are rows by states: the chances of each person's history, and of no onset
    by their current age. So is `test`, the chance of each person's result, which by default is
    that of a perfect test for a dominant variant.
    """
    if test is None:
        result = family[["carrier"]].to_numpy()
        test = np.isnan(result) | (result == np.minimum(np.arange(3).repeat(len(points)), 1))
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
