"""From a table of relatives to what each one's symbol and labels say."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from bayespen.arrays import Bools, Floats
from bayespen.counselling.chart import Chart, Person
from bayespen.data.table.columns import Columns
from bayespen.data.table.values import NOT_A_TWIN

if TYPE_CHECKING:
    from bayespen.families.kinship import Kinship

MOST_PEOPLE = 400
GIVEN_EVERYTHING = ", given the family's tests and disease"


class Symbols:
    """What each row's symbol shows. `diseases` holds the named diseases, if there are any."""

    def __init__(self, columns: Columns, kinship: "Kinship", diseases: Iterable[str]) -> None:
        self.kinship, self.twin = kinship, np.full(len(columns), None)
        if columns.has("twin"):
            # Kinship keeps only identical twins' labels, and a drawing shows the others too.
            written = Columns(columns.data, {"twin": columns.column("twin")})
            self.twin = written.labels("twin", required=False)
        self.status, self.notes = _histories(columns, diseases)
        self.proband = columns.flags("proband", required=False) == 1
        self.died = columns.flags("died", required=False) == 1

    def chart(self, rows: Bools, probability: Floats, source: str, ids: bool = True) -> Chart:
        """One family's `rows`. `source` says in the key where each row's `probability` is from."""
        kinship = self.kinship
        # Parents without a row come after those with one.
        sexes = dict.fromkeys(kinship.father[rows], "M") | dict.fromkeys(kinship.mother[rows], "F")
        names = list(dict.fromkeys(x for x in [*kinship.id[rows], *sexes] if x is not None))
        people: list[Person] = []
        sets: dict[Any, list[int]] = {}
        for at, row in enumerate(np.flatnonzero(rows)):
            name, twin = kinship.id[row], self.twin[row]
            known = [
                names.index(x[row]) for x in (kinship.father, kinship.mother) if x[row] is not None
            ]
            parents = (known[0], known[-1]) if known else None
            test, by_gene = _test_marks(kinship.tests.results[row], kinship.genes.names)
            percent = [] if np.isnan(probability[row]) else [percentage(probability[row])]
            lines = (*[name] * ids, *self.notes[row], *by_gene, *percent)
            marks = self.status[row], test, self.proband[row], self.died[row]
            sex = kinship.sex[row] or sexes.get(name)
            people.append(Person(lines, sex, parents, probability[row], *marks))
            if parents and twin is not None and twin.casefold() not in NOT_A_TWIN:
                sets.setdefault((parents, twin, kinship.twin[row] is not None), []).append(at)
        people += [Person((x,) * ids, sexes[x], listed=False) for x in names[len(people) :]]
        twins = [(group, identical) for (*_, identical), group in sets.items() if len(group) > 1]
        # To a counsellor, a heterozygote for a recessive variant is a carrier too.
        recessive = any(mode.endswith("recessive") for mode in kinship.genes.inheritance)
        what = "the genotype at risk" if recessive else "being a carrier"
        shading = f"Probability of {what}, 0 to 100%{source}"
        return Chart(people, twins, shading * int(np.any(probability[rows] >= 0)))


def _test_marks(results: Floats, genes: tuple[str, ...]) -> tuple[str, list[str]]:
    """The mark beside the symbol, or with several genes a line for each under it."""
    marks = ["" if np.isnan(result) else "+" * int(result) or "−" for result in results]
    if len(genes) == 1:
        return marks[0], []
    return "", [f"{gene} {mark}" for gene, mark in zip(genes, marks, strict=True) if mark]


def _histories(columns: Columns, diseases: Iterable[str]) -> tuple[Floats, list[Any]]:
    """Who has any disease, and each person's lines about it."""
    suffixes = {f"[{x}]": "dx" if x == "disease" else x for x in diseases} or {"": "dx"}
    ages = np.array([columns.ages(f"age{suffix}", False) for suffix in suffixes])
    status = np.array([columns.flags(f"affected{suffix}", False) for suffix in suffixes])
    last = np.fmax.reduce([columns.ages("current_age", False), *np.where(status == 1, 0, ages)])
    dated = bool(np.any(np.array([*ages, last]) > 0))

    def lines(row: int) -> Iterator[str]:
        for name, affected, age in zip(
            suffixes.values(), status[:, row], ages[:, row], strict=True
        ):
            if affected == 1 and (dated or len(suffixes) > 1):
                yield name + f" {'?' if np.isnan(age) else int(age)}" * dated
        if last[row] > 0 and not (status[:, row] == 1).any():
            yield f"{int(last[row])} y"

    recorded = any(columns.has(f"affected{suffix}") for suffix in suffixes)
    known = np.fmax.reduce(status) if recorded else np.zeros(len(columns))
    return known, [list(lines(row)) for row in range(len(columns))]


def percentage(probability: float) -> str:
    """Rounding must not turn likely into certain."""
    if 1e-9 < probability < 0.005 or 0.995 <= probability < 1 - 1e-9:
        return "<1%" if probability < 0.5 else ">99%"
    return f"{100 * probability:.0f}%"
