"""Carrier probabilities from a family's test results alone."""

from typing import Literal

import numpy as np
import pandas as pd

from bayespen.data.table.columns import Codes, Columns, NaValues, role
from bayespen.data.table.frames import as_dataframe
from bayespen.errors import check_choice
from bayespen.genetics.mendel import merge_copies


def pedigree_carrier_probability(
    data: pd.DataFrame,
    allele_frequency: float | None = None,
    *,
    inheritance: Literal["dominant", "recessive"] = "dominant",
    family: str = role("family"),
    id: str = role("id"),
    father: str = role("father"),
    mother: str = role("mother"),
    carrier: str = role("carrier"),
    sex: str | None = role("sex"),
    twin: str | None = role("twin"),
    na_values: NaValues = (),
    codes: Codes = None,
) -> pd.Series:
    """Each person's exact probability of being a carrier, given all test results in the family.

    Disease plays no part, so the result can serve as `KinCohort`'s `carrier_prob`. For the
    probability given disease as well, see `carrier_probabilities` of a `PedigreePenetrance` fit.

    Parameters
    ----------
    data
        One row per person, as from `read_pedigrees`.
    allele_frequency
        The variant's frequency in the population. Required.
    inheritance
        Whether a carrier has at least one copy ("dominant") or two ("recessive").
    family, id, father, mother, carrier, sex, twin
        The columns that fill these roles, as for `PedigreePenetrance`. The last two are optional.
    na_values
        Codes that mean missing, such as ``[-9]``, or a dict of them by column.
    codes
        What a column's values mean, such as ``{"carrier": {1: 0, 2: 1}}``.

    Returns
    -------
    Series
        Named `carrier_prob`, with the index of `data`.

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
    from bayespen.families.columns import check_allele_frequency, read_kinship

    frequency = check_allele_frequency(allele_frequency)
    check_choice("inheritance", inheritance, ["dominant", "recessive"])
    data = as_dataframe(data)
    roles = {"family": family, "id": id, "father": father, "mother": mother}
    optional = {"carrier": carrier, "sex": sex, "twin": twin}
    columns = Columns(data, {**roles, **optional}, na_values=na_values, codes=codes)
    kinship = read_kinship(columns, inheritance)
    columns.finish()
    genotypes = kinship.genotypes(frequency)
    by_class = merge_copies(genotypes.pedigree.to_rows(genotypes.given_tests()[1]), inheritance)
    # Dividing by the sum makes a certain carrier's probability exactly 1.
    probability = by_class[:, 1] / np.sum(by_class, axis=1)
    return pd.Series(probability, index=data.index, name="carrier_prob")
