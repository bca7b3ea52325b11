"""`bp.plot_family`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats
from bayespen.counselling.fit import FamilyFit
from bayespen.counselling.symbols import GIVEN_EVERYTHING, MOST_PEOPLE, Symbols
from bayespen.data.table.columns import Codes, Columns, NaValues, role
from bayespen.data.table.frames import as_dataframe
from bayespen.data.table.values import key_of, squashed, text_of
from bayespen.errors import DataError, listing, merging_warnings, suggestion
from bayespen.families.conventions import Conventions
from bayespen.genetics.genes import Mode

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayespen.families.kinship import Kinship

_DIED = ("died", "dead", "isdead", "deceased")
_ROLES = "family id father mother sex age affected carrier proband current_age twin died"


@merging_warnings()
def plot_family(
    data: pd.DataFrame,
    which: Any = None,
    carrier_prob: Any = None,
    *,
    allele_frequency: float | Mapping[str, float] | str = 0.001,
    inheritance: Mode | Mapping[str, Mode] = "dominant",
    mutation_rate: float | Mapping[str, float] = 0.0,
    sensitivity: float | Mapping[str, float] | str = 1.0,
    diseases: Mapping[str, Any] | None = None,
    ids: bool = True,
    ax: "Axes | None" = None,
    na_values: NaValues = (),
    codes: Codes = None,
    **roles: Any,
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
        A pedigree fit or a `KnownPenetrance`, whose probabilities use the family's disease too,
        and whose genes, columns and codes then hold; a column's name; or a Series with the index
        of `data`. By default the probabilities come from the test results alone.
    allele_frequency, inheritance, mutation_rate, sensitivity
        For that default, as in `PedigreePenetrance`.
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
    from bayespen.families.kinship import read_kinship

    data = as_dataframe(data)
    for name in roles.keys() - _ROLES.split():
        raise ValueError(f"plot_family has no option {name!r}.{suggestion(name, _ROLES.split())}")
    genes = {"allele_frequency": allele_frequency, "inheritance": inheritance}
    genes |= {"mutation_rate": mutation_rate, "sensitivity": sensitivity}
    conventions = getattr(carrier_prob, "conventions", None)
    conventions = conventions or Conventions.of(genes | roles | {"diseases": diseases})
    named = _roles(data, conventions, roles, diseases)
    codes = codes or _for_these(conventions.codes, data, named)
    na_values = na_values or _for_these(conventions.na_values, data, named)
    everyone = Columns(data, named, na_values=na_values, codes=codes)
    if not everyone.has("family"):
        data, named["family"] = data.assign(family=1), "family"
        everyone = Columns(data, named, na_values=na_values, codes=codes)
    members = _members(everyone, which)
    columns = Columns(data[members], named, na_values=na_values, codes=codes)
    kinship = read_kinship(columns, conventions, needs_tests=False)
    symbols = Symbols(columns, kinship, [x[9:-1] for x in named if x.startswith("affected[")])
    columns.finish()

    genotypes = kinship.genotypes()
    if carrier_prob is None:
        of_noncarrier = genotypes.pedigree.to_rows(genotypes.class_probabilities())[:, 0]
        probability = np.where(kinship.tests.tested.any(), 1 - of_noncarrier, np.nan)
        frequencies = ", ".join(f"{q:g}" for q in np.nanmax(kinship.tests.frequency, axis=0))
        source = f", given the tests (allele frequency {frequencies})"
    elif hasattr(carrier_prob, "conventions"):
        probability = _of_fit(carrier_prob, data[members], kinship, named, codes, na_values)
        source = GIVEN_EVERYTHING
    else:
        probability, source = _given(carrier_prob, data, members), ""
    return symbols.chart(np.ones(len(columns), dtype=bool), probability, source, ids).on_axes(ax)


def _roles(
    data: pd.DataFrame,
    conventions: Conventions,
    given: Mapping[str, Any],
    diseases: Mapping[str, Any] | None,
) -> dict[str, str | None]:
    """A drawing does without any column but the ids, so a study's other headers may be absent."""
    roles: dict[str, str | None] = {name: role(name) for name in _ROLES.split()}
    roles["died"] = role(next((str(x) for x in data.columns if squashed(x) in _DIED), "died"))
    present = set(map(squashed, data.columns))
    roles |= dict.fromkeys(conventions.off)
    roles |= {name: x for name, x in conventions.headers.items() if squashed(x) in present}
    for name, disease in (diseases or {}).items():
        roles |= {f"age[{name}]": disease.age, f"affected[{name}]": disease.affected}
    if any(name.startswith("affected[") for name in roles):
        roles |= {"age": None, "affected": None}
    for name, header in given.items():
        roles |= conventions.genes.roles(header) if name == "carrier" else {name: header}
    return {name: header for name, header in roles.items() if name != "weights"}


def _for_these(declared: Any, data: pd.DataFrame, roles: Mapping[str, str | None]) -> Any:
    """A study's codes or missing values, without those for columns that this table lacks."""
    if not isinstance(declared, Mapping):
        return declared
    present = set(map(squashed, data.columns))
    return {k: v for k, v in declared.items() if squashed(roles.get(k) or k) in present}


def _members(columns: Columns, which: Any) -> Any:
    """The rows of the family to draw."""
    index, labels = columns.groups("family")
    keys = [key_of(label) for label in labels]
    if (which is None and len(keys) != 1) or (which is not None and key_of(which) not in keys):
        opening = "Say which family to draw" if which is None else f"There is no family {which!r}"
        raise DataError(f"{opening}. The families are {listing(labels)}.")
    members = index == (0 if which is None else keys.index(key_of(which)))
    if members.sum() > MOST_PEOPLE:
        raise DataError(
            f"That family has {members.sum():,} rows, and a drawing takes {MOST_PEOPLE}. Pass the "
            "rows of one branch."
        )
    return members


def _of_fit(
    fit: FamilyFit,
    family: pd.DataFrame,
    kinship: "Kinship",
    roles: Mapping[str, str | None],
    codes: Codes,
    na_values: NaValues,
) -> Floats:
    """The probabilities under a penetrance, or failing that those that its fit kept."""
    from bayespen.counselling.personal import carrier_probabilities

    try:
        headers = fit.conventions.headers if fit.conventions else {}
        renamed = {name: x for name, x in roles.items() if name in headers and x in family}
        families = fit._read(family, renamed, codes, na_values)
    except ValueError:
        # A study may have left out gaps that a new family may not have.
        kept = getattr(fit, "carriers", None)
        if kept is None:
            raise
        kept = kept[kept["family"].map(key_of) == key_of(text_of(kinship.family[0]))]
        found = dict(zip(kept["id"].map(key_of), kept["given_everything"], strict=True))
        if any(key_of(name) not in found for name in kinship.id):
            raise
        return np.array([found[key_of(name)] for name in kinship.id])
    return families.table.to_rows(carrier_probabilities(fit, families))


def _given(source: Any, data: pd.DataFrame, members: Any) -> Floats:
    """The probabilities that the user gave, for the family's rows."""
    if not isinstance(source, str):
        if not (isinstance(source, pd.Series) and source.index.isin(data.index).all()):
            raise ValueError(
                "carrier_prob must be a fit, a column's name, or a Series of the rows."
            )
        data, source = data.assign(carrier_prob=source), "carrier_prob"
    columns = Columns(data[members], {"carrier_prob": source})
    probability = columns.probabilities("carrier_prob", required=False)
    columns.finish()
    return probability
