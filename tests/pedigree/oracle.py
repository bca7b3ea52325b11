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
