"""`bp.example`: real studies that come with the package."""

from importlib.resources import files
from typing import Literal

import pandas as pd

from bayespen.errors import check_choice

# A mother, sister or daughter has an allele of the proband's with chance 1/2, and the three founder
# variants together have an allele frequency of about 0.012.
_CARRIER_PROB = {1: 0.506, 0: 0.012}


def example(name: Literal["ashkenazi"] = "ashkenazi") -> pd.DataFrame:
    """A real study, with the columns that its model looks for.

    "ashkenazi", for `KinCohort`, is a random subset of the Washington study that introduced the
    kin-cohort design (Struewing et al. 1997; Moore et al. 2001), from Dirk Moore's R package asaur
    (CC0). Each of 1,960 volunteers was tested for three founder variants of BRCA1 and BRCA2, and
    has two female first-degree relatives here.

    Returns
    -------
    DataFrame
        A row for each relative: `family`; `age` at the onset of breast cancer, or else when last
        known; `affected`; `proband_carries`, 1 or 0; and the `carrier_prob` that follows from it.

    Examples
    --------
    Breast cancer is more common among carriers' relatives:

    >>> import bayespen as bp
    >>> relatives = bp.example("ashkenazi")
    >>> relatives.groupby("carrier_prob")["affected"].mean().round(2).to_dict()
    {0.012: 0.12, 0.506: 0.3}
    """
    check_choice("name", name, ["ashkenazi"])
    with (files(__name__) / "ashkenazi.csv").open() as file:
        study = pd.read_csv(file)
    names = {"famID": "family", "age": "age", "brcancer": "affected", "mutant": "proband_carries"}
    relatives = study[list(names)].rename(columns=names)
    return relatives.assign(carrier_prob=relatives["proband_carries"].map(_CARRIER_PROB))
