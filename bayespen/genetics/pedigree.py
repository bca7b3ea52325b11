"""Who descends from whom: ids turned into positions, and checked."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayespen.arrays import Bools, Ints, distinct_rows
from bayespen.data.doubts.families import by_family
from bayespen.data.doubts.table import Labels
from bayespen.errors import DataError, warn
from bayespen.genetics.inheritance import FEMALE, MALE, UNKNOWN, sex_index

NOBODY = -1


@dataclass(frozen=True)
class Pedigree:
    """The people of all families, family by family, with parents given as positions.

    Everyone has both parents or neither, because absent parents are added as founders. Identical
    twins share the genotype of one of them, `same_as`, who alone has parents and children here.
    """

    families: Labels
    family: Ints
    id: Labels
    father: Ints
    mother: Ints
    same_as: Ints
    row: Ints  # each person's row in the data; NOBODY for an added parent
    sex: Ints  # FEMALE, MALE or UNKNOWN; a parent's and a twin's is inferred

    def __len__(self) -> int:
        return len(self.family)

    @property
    def has_own_genotype(self) -> Bools:
        """False only for identical twins who take their genotype from a co-twin."""
        return self.same_as == np.arange(len(self))

    @property
    def founder(self) -> Bools:
        """Whose genotype is drawn from the population."""
        return (self.father == NOBODY) & self.has_own_genotype

    def from_rows(self, values: NDArray[Any], blank: Any) -> NDArray[Any]:
        """Per-row values as per-person values, `blank` for the added parents."""
        result = values[self.row]
        result[self.row == NOBODY] = blank
        return result

    def to_rows(self, values: NDArray[Any]) -> NDArray[Any]:
        """Per-person values in the order of the data's rows."""
        listed = self.row != NOBODY
        result = np.empty((listed.sum(), *values.shape[1:]), dtype=values.dtype)
        result[self.row[listed]] = values[listed]
        return result

    def with_ancestors(self, chosen: Bools) -> Bools:
        """The chosen people and everyone whom their genotypes come from."""
        kept = chosen.copy()
        latest = np.flatnonzero(chosen)
        while len(latest):
            above = np.r_[self.father[latest], self.mother[latest], self.same_as[latest]]
            latest = np.unique(above[(above != NOBODY) & ~kept[above]])
            kept[latest] = True
        return kept

    def subset(self, kept: Bools) -> "Pedigree":
        """The same families with only some people. Those who lose their parents become founders."""
        position = np.append(np.where(kept, np.cumsum(kept) - 1, NOBODY), NOBODY)
        father, mother = position[self.father[kept]], position[self.mother[kept]]
        orphan = (father == NOBODY) | (mother == NOBODY)
        same_as = position[self.same_as[kept]]
        return Pedigree(
            self.families,
            self.family[kept],
            self.id[kept],
            np.where(orphan, NOBODY, father),
            np.where(orphan, NOBODY, mother),
            np.where(same_as == NOBODY, np.arange(len(same_as)), same_as),
            self.row[kept],
            self.sex[kept],
        )

    def name(self, people: Ints) -> str:
        """People for a message: `family 'A': '3', '4'; family 'B': '1'`."""
        return by_family(self.families, self.family[people], self.id[people])


def build_pedigree(
    family: Labels,
    id: Labels,
    father: Labels,
    mother: Labels,
    sex: Labels | None = None,
    twin: Labels | None = None,
) -> Pedigree:
    """Link each row to its parents, and refuse what no family can be.

    Ids need only be unique within a family. Unknown parents, sexes ("F" or "M") and twin labels
    are None or NaN. The people are sorted, so the order of the rows has no effect on later sums.
    """
    rows = len(family)
    family_code, families = pd.factorize(family, sort=True)
    id_code, ids = pd.factorize(np.concatenate([id, father, mother]), sort=True)
    named = id_code >= 0
    mention_family = np.tile(family_code, 3)
    example, person = distinct_rows(mention_family[named], id_code[named])
    position = np.full(3 * rows, NOBODY)
    position[named] = person
    selves, fathers, mothers = position.reshape(3, rows)

    def per_person(values: Ints) -> Ints:
        result = np.full(len(example), NOBODY)
        result[selves] = values
        return result

    listed = Pedigree(
        np.asarray(families),
        mention_family[named][example],
        np.asarray(ids, dtype=object)[id_code[named][example]],
        per_person(fathers),
        per_person(mothers),
        np.arange(len(example)),
        per_person(np.arange(rows)),
        np.full(len(example), UNKNOWN),
    )
    repeated = np.flatnonzero(np.bincount(selves) > 1)
    if len(repeated):
        raise DataError(
            "Each person needs one row, but some ids occur twice in a family "
            f"({listed.name(repeated)}). If they are different people, correct their ids or "
            "their family; if they are the same, keep one row."
        )
    sexes = listed.from_rows(np.full(rows, None) if sex is None else sex.astype(object), None)
    same_as = listed.same_as if twin is None else _first_twins(listed, twin)
    problems = [
        *_impossible_parents(listed, sexes),
        *_impossible_twins(listed, sexes, same_as),
    ]
    if problems:
        raise DataError("\n".join(problems))
    return _complete(listed, same_as, sex_index(sexes))


def _first_twins(people: Pedigree, twin: Labels) -> Ints:
    label = people.from_rows(pd.factorize(twin)[0], NOBODY)
    twins = np.flatnonzero(label != NOBODY)
    first, group = distinct_rows(people.family[twins], label[twins])
    same_as = people.same_as.copy()
    same_as[twins] = twins[first][group]
    return same_as


def _impossible_parents(people: Pedigree, sex: Labels) -> Iterator[str]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    everyone = np.arange(len(people))
    is_father, is_mother = np.isin(everyone, people.father), np.isin(everyone, people.mother)
    swapped = "Check their sex, and that the father and mother columns are not swapped."
    coded = "Correct the ids. If one means unknown, declare it in na_values or leave it blank."
    for wrong, what, fix in [
        (is_father & is_mother, "are named both as a father and as a mother", coded),
        (is_father & ~is_mother & (sex == "F"), "are fathers but recorded as female", swapped),
        (is_mother & ~is_father & (sex == "M"), "are mothers but recorded as male", swapped),
    ]:
        if wrong.any():
            yield f"Some people {what} ({people.name(np.flatnonzero(wrong))}). {fix}"
    child, parent = np.tile(everyone, 2), np.r_[people.father, people.mother]
    child, parent = child[parent != NOBODY], parent[parent != NOBODY]
    descent = coo_array((np.ones(len(child)), (child, parent)), shape=(len(people),) * 2)
    _, circle = connected_components(descent.tocsr(), connection="strong")
    circular = np.unique(child[circle[child] == circle[parent]])
    if len(circular):
        yield (
            f"Some people are their own ancestors ({people.name(circular)}). "
            "Correct their father or mother."
        )


def _impossible_twins(people: Pedigree, sex: Labels, same_as: Ints) -> Iterator[str]:
    everyone = np.arange(len(people))
    male = (sex == "M") | np.isin(everyone, people.father)
    female = (sex == "F") | np.isin(everyone, people.mother)
    twins = np.isin(same_as, same_as[same_as != everyone])
    mixed = twins & np.isin(same_as, same_as[male]) & np.isin(same_as, same_as[female])
    unrelated = (people.father != people.father[same_as]) | (
        people.mother != people.mother[same_as]
    )
    for wrong, what in [(mixed, "sex"), (np.isin(same_as, same_as[unrelated]), "parents")]:
        if wrong.any():
            yield (
                f"Some identical twins differ in their {what} "
                f"({people.name(np.flatnonzero(wrong))}). Give each set of identical twins in a "
                "family its own label, and leave it blank for everyone else, fraternal twins too."
            )


def _complete(people: Pedigree, same_as: Ints, sex: Ints) -> Pedigree:
    """Merge identical twins, and give each child with one named parent an unnamed second one."""
    first_twin = same_as == np.arange(len(people))
    shared = np.append(same_as, NOBODY)
    father = np.where(first_twin, shared[people.father], NOBODY)
    mother = np.where(first_twin, shared[people.mother], NOBODY)
    lone = np.flatnonzero((father == NOBODY) != (mother == NOBODY))
    named = np.maximum(father, mother)[lone]
    siblings = lone[np.bincount(named)[named] > 1] if len(lone) else lone
    if len(siblings):
        warn(
            f"Some siblings have only one parent named ({people.name(siblings)}), and are taken "
            "to be half siblings. For full siblings, give the other parent an id; it needs no row."
        )
    added = len(people) + np.arange(len(lone))
    father[lone] = np.where(father[lone] == NOBODY, added, father[lone])
    mother[lone] = np.where(mother[lone] == NOBODY, added, mother[lone])

    same_as, sex = np.r_[same_as, added], np.r_[sex, np.full(len(lone), UNKNOWN)]
    np.minimum.at(sex, same_as, sex.copy())  # UNKNOWN is the highest.
    sex[father[father != NOBODY]], sex[mother[mother != NOBODY]] = MALE, FEMALE

    family = np.r_[people.family, people.family[lone]]
    order = np.argsort(family, kind="stable")
    position = np.append(np.argsort(order), NOBODY)
    nobody = np.full(len(lone), NOBODY)
    return Pedigree(
        people.families,
        family[order],
        np.r_[people.id, np.full(len(lone), None)][order],
        position[np.r_[father, nobody][order]],
        position[np.r_[mother, nobody][order]],
        position[same_as[order]],
        np.r_[people.row, nobody][order],
        sex[same_as][order],
    )
