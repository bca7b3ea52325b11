"""Carrier probabilities from a family's test results alone."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayespen.data.table.columns import Codes, Columns, NaValues, role
from bayespen.data.table.frames import as_dataframe
from bayespen.families.conventions import Conventions
from bayespen.genetics.genes import Genes, Mode


def pedigree_carrier_probability(
    data: pd.DataFrame,
    allele_frequency: float | str | Mapping[str, float | str] | None = None,
    *,
    inheritance: Mode | Mapping[str, Mode] = "dominant",
    mutation_rate: float | Mapping[str, float] = 0.0,
    sensitivity: float | str | Mapping[str, float | str] = 1.0,
    family: str = role("family"),
    id: str = role("id"),
    father: str = role("father"),
    mother: str = role("mother"),
    carrier: str | Mapping[str, str] = role("carrier"),
    sex: str | None = role("sex"),
    twin: str | None = role("twin"),
    na_values: NaValues = (),
    codes: Codes = None,
) -> pd.Series | pd.DataFrame:
    """Each person's exact probability of being a carrier, given all test results in the family.

    Disease plays no part, so the result can serve as `KinCohort`'s `carrier_prob`. For the
    probability given disease as well, see `carrier_probabilities` of a `PedigreePenetrance` fit.

    Parameters
    ----------
    data
        One row per person, as from `read_pedigrees`.
    allele_frequency
        The variant's frequency in the population, or the column that holds each family's. Required.
    inheritance
        As for `PedigreePenetrance`. A carrier has two copies under "recessive", and under
        "x_recessive" is a man with one or a woman with two. Otherwise a carrier has at least one.
    mutation_rate
        The chance that a gamete has a new mutation.
    sensitivity
        The chance that a carrier tests positive, or the column that holds each test's.
    family, id, father, mother, carrier, sex, twin
        The columns that fill these roles, as for `PedigreePenetrance`. The last two are optional,
        except that an X-linked gene needs everyone's sex. For two or three genes, `carrier` is a
        dict such as ``{"a": "test_a", "b": "test_b"}``, and the four options above may be too.
    na_values
        Codes that mean missing, such as ``[-9]``, or a dict of them by column.
    codes
        What a column's values mean, such as ``{"carrier": {1: 0, 2: 1}}``.

    Returns
    -------
    Series or DataFrame
        With the index of `data`. A Series named `carrier_prob`, or for several genes a DataFrame
        with a column for each.

    Examples
    --------
    A carrier, her untested mother and brother, and her father, who tested negative:

    >>> import bayespen as bp, pandas as pd
    >>> data = pd.DataFrame({
    ...     "family": 1, "id": [1, 2, 3, 4], "father": [3, 0, 0, 3], "mother": [2, 0, 0, 2],
    ...     "carrier": [1, None, 0, None],
    ... })
    >>> bp.pedigree_carrier_probability(data, allele_frequency=0.001).round(2).tolist()
    [1.0, 1.0, 0.0, 0.5]
    """
    # Late, because it brings in Numba.
    from bayespen.families.kinship import read_kinship

    genes = Genes.of(carrier, inheritance, allele_frequency, mutation_rate, sensitivity)
    genes.require_frequencies()
    data = as_dataframe(data)
    roles = {"family": family, "id": id, "father": father, "mother": mother}
    optional = genes.roles(carrier) | {"sex": sex, "twin": twin}
    columns = Columns(data, roles | optional, na_values=na_values, codes=codes)
    kinship = read_kinship(columns, Conventions(genes=genes))
    columns.finish()
    genotypes = kinship.genotypes(needs_sex=np.ones(len(data), dtype=bool))
    by_state = genotypes.pedigree.to_rows(genotypes.given_tests()[1])
    at_risk = genotypes.model.gene_class > 0
    carrying, free = by_state @ at_risk, by_state @ ~at_risk
    # Dividing by the sum makes a certain carrier's probability exactly 1.
    result = pd.DataFrame(carrying / (carrying + free), index=data.index, columns=genes.names)
    return result if len(genes.names) > 1 else result.iloc[:, 0].rename("carrier_prob")
