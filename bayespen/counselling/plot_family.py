"""`bp.plot_family`: from a table of relatives to the symbols and labels of one family."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats
from bayespen.counselling.chart import Chart, Person
from bayespen.data.table.columns import Codes, Columns, NaValues, role
from bayespen.data.table.frames import as_dataframe
from bayespen.data.table.values import NOT_A_TWIN, key_of, squashed, text_of
from bayespen.errors import DataError, check_fraction, listing, suggestion
from bayespen.genetics.mendel import Inheritance, merge_copies

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PEOPLE = 400
_DIED = ("died", "dead", "isdead", "deceased")


def plot_family(
    data: pd.DataFrame,
    which: Any = None,
    carrier_prob: Any = None,
    *,
    allele_frequency: float = 0.001,
    inheritance: Inheritance = "dominant",
    diseases: Mapping[str, Any] | None = None,
    ids: bool = True,
    ax: "Axes | None" = None,
    na_values: NaValues = (),
    codes: Codes = None,
    **roles: str | None,
) -> "Axes":
    """Draw one family in the standard symbols, shaded by the probability of being a carrier.

    Under each person stand the id, the age at onset (`dx`) or at last contact, and the probability.

    Parameters
    ----------
    data
        One row per person, as from `read_pedigrees`.
    which
        The family to draw, if there are several.
    carrier_prob
        A `PedigreePenetrance` fit of these data, whose probabilities use the family's disease
        too, and whose columns and codes are then the defaults; a column's name; or a Series with
        the index of `data`. By default the probabilities come from the test results alone.
    allele_frequency, inheritance
        For that default, as in `pedigree_carrier_probability`.
    diseases
        Several diseases, as for `PedigreePenetrance`. Each onset is then named.
    ids
        False leaves out the ids, for a figure that is to be published.
    ax
        Axes to draw on. By default a new figure is made as large as the family needs.
    na_values, codes
        As for the models.
    **roles
        The columns for `family`, `id`, `father`, `mother`, `sex`, `age`, `affected`, `carrier`,
        `proband`, `current_age`, `twin` and `died`, where they have other names. Only `id`,
        `father` and `mother` must be there.

    Examples
    --------
    >>> import bayespen as bp, pandas as pd
    >>> data = pd.DataFrame({
    ...     "id": ["mum", "Ann"], "father": None, "mother": [None, "mum"], "sex": "F",
    ...     "affected": [1, 0], "age": [48, 30], "carrier": [1, None],
    ... })
    >>> [text.get_text() for text in bp.plot_family(data).texts if text.get_text()][:7]
    ['+', 'mum', 'dx 48', '100%', 'Ann', '30 y', '50%']
    """
    # Late, because it brings in Numba.
    from bayespen.families.columns import read_kinship

    check_fraction("allele_frequency", allele_frequency)
    data = as_dataframe(data)
    # A fit knows how its table is to be read.
    study = getattr(carrier_prob, "conventions", None)
    if study is not None:
        codes, na_values = codes or study.codes, na_values or study.na_values
        inheritance = carrier_prob.curves.genotypes.inheritance[0]
    named = _roles(data, study.headers if study else {}, roles, diseases)
    everyone = Columns(data, named, na_values=na_values, codes=codes)
    if not everyone.has("family"):
        data, named["family"] = data.assign(family=1), "family"
        everyone = Columns(data, named, na_values=na_values, codes=codes)
    members = _members(everyone, which)
    columns = Columns(data[members], named, na_values=na_values, codes=codes)
    twin = columns.labels("twin", required=False)
    kinship = read_kinship(columns, inheritance, needs_tests=False)
    status, notes = _histories(columns, [name[3:] for name in named if name.startswith("age[")])
    tests = columns.genotypes("carrier", required=False)
    proband, died = (columns.flags(name, required=False) == 1 for name in ("proband", "died"))
    columns.finish()

    genotypes = kinship.genotypes(allele_frequency)
    if carrier_prob is None:
        by_class = merge_copies(genotypes.pedigree.to_rows(genotypes.given_tests()[1]), inheritance)
        probability = np.where(np.isnan(tests).all(), np.nan, by_class[:, 1:].sum(axis=1))
        source = f", given the tests (allele frequency {allele_frequency:g})"
    else:
        probability, source = _given(carrier_prob, data, members, kinship)
    shading = f"Probability of being a carrier, 0 to 100%{source}" * int(np.any(probability >= 0))

    # Parents without a row come after those with one.
    sexes = dict.fromkeys(kinship.father, "M") | dict.fromkeys(kinship.mother, "F")
    names = list(dict.fromkeys(name for name in [*kinship.id, *sexes] if name is not None))
    people: list[Person] = []
    sets: dict[Any, list[int]] = {}
    for at, name in enumerate(kinship.id):
        known = [names.index(x) for x in (kinship.father[at], kinship.mother[at]) if x is not None]
        parents = (known[0], known[-1]) if known else None
        percent = [] if np.isnan(probability[at]) else [_percent(probability[at])]
        lines = (*[name] * ids, *notes[at], *percent)
        sex = kinship.sex[at] or sexes.get(name)
        test = "" if np.isnan(tests[at]) else "+" * int(tests[at]) or "−"
        marks = status[at], test, proband[at], died[at]
        people.append(Person(lines, sex, parents, probability[at], *marks))
        if parents and twin[at] is not None and twin[at].casefold() not in NOT_A_TWIN:
            sets.setdefault((parents, twin[at], kinship.twin[at] is not None), []).append(at)
    people += [Person((name,) * ids, sexes[name], listed=False) for name in names[len(people) :]]
    twins = [(group, identical) for (*_, identical), group in sets.items() if len(group) > 1]
    return Chart(people, twins, shading).on_axes(ax)


def _roles(
    data: pd.DataFrame,
    fitted: Mapping[str, str],
    given: Mapping[str, str | None],
    diseases: Mapping[str, Any] | None,
) -> dict[str, str | None]:
    names = "family id father mother sex age affected carrier proband current_age twin"
    roles: dict[str, str | None] = {name: role(name) for name in names.split()}
    roles["died"] = role(next((str(x) for x in data.columns if squashed(x) in _DIED), "died"))
    for name in given.keys() - roles.keys():
        raise ValueError(f"plot_family has no option {name!r}.{suggestion(name, roles)}")
    for name, disease in (diseases or {}).items():
        roles |= {f"age[{name}]": disease.age, f"affected[{name}]": disease.affected}
    roles |= {name: header for name, header in fitted.items() if header in data}
    if any("[" in name for name in roles):
        roles |= {"age": None, "affected": None}
    return roles | dict(given)


def _members(columns: Columns, which: Any) -> Any:
    """The rows of the family to draw."""
    index, labels = columns.groups("family")
    keys = [key_of(label) for label in labels]
    if (which is None and len(keys) != 1) or (which is not None and key_of(which) not in keys):
        opening = "Say which family to draw" if which is None else f"There is no family {which!r}"
        raise DataError(f"{opening}. The families are {listing(labels)}.")
    members = index == (0 if which is None else keys.index(key_of(which)))
    if members.sum() > _MOST_PEOPLE:
        raise DataError(
            f"That family has {members.sum():,} rows, and a drawing takes {_MOST_PEOPLE}. Pass the "
            "rows of one branch."
        )
    return members


def _histories(columns: Columns, diseases: list[str]) -> tuple[Floats, list[Any]]:
    """Who has any disease, and each person's lines about it."""
    suffixes = {suffix: suffix[1:-1] for suffix in diseases} or {"": "dx"}
    ages = np.array([columns.ages(f"age{suffix}", False) for suffix in suffixes])
    status = np.array([columns.flags(f"affected{suffix}", False) for suffix in suffixes])
    last = np.fmax.reduce([columns.ages("current_age", False), *np.where(status == 1, 0, ages)])

    def lines(row: int) -> Iterator[str]:
        for name, affected, age in zip(
            suffixes.values(), status[:, row], ages[:, row], strict=True
        ):
            if affected == 1:
                yield f"{name} {'?' if np.isnan(age) else int(age)}"
        if last[row] > 0 and not (status[:, row] == 1).any():
            yield f"{int(last[row])} y"

    recorded = any(columns.has(f"affected{suffix}") for suffix in suffixes)
    known = np.fmax.reduce(status) if recorded else np.zeros(len(columns))
    return known, [list(lines(row)) for row in range(len(columns))]


def _given(source: Any, data: pd.DataFrame, members: Any, kinship: Any) -> tuple[Floats, str]:
    """The probabilities that the user gave, for the family's rows, and words for their source."""
    words = ""
    if hasattr(source, "carrier_probabilities"):
        table, words = source.carrier_probabilities(), ", given the family's tests and disease"
        table = table[table["family"].map(key_of) == key_of(kinship.family[0])]
        found = dict(zip(table["id"].map(key_of), table["given_everything"], strict=True))
        if absent := [name for name in kinship.id if key_of(name) not in found]:
            raise DataError(
                f"The fit has no probability for {listing(absent)} of family "
                f"{text_of(kinship.family[0])!r}. For a new family, pass those of personal_risk."
            )
        return np.array([found[key_of(name)] for name in kinship.id]), words
    if not isinstance(source, str):
        if not (isinstance(source, pd.Series) and source.index.isin(data.index).all()):
            raise ValueError(
                "carrier_prob must be a fit, a column's name, or a Series of the rows."
            )
        data, source = data.assign(carrier_prob=source), "carrier_prob"
    columns = Columns(data[members], {"carrier_prob": source})
    probability = columns.probabilities("carrier_prob", required=False)
    columns.finish()
    return probability, words


def _percent(probability: float) -> str:
    """Rounding must not turn likely into certain."""
    if 1e-9 < probability < 0.005 or 0.995 <= probability < 1 - 1e-9:
        return "<1%" if probability < 0.5 else ">99%"
    return f"{100 * probability:.0f}%"
