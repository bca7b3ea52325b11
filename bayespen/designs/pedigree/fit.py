"""A pedigree model's fit, which also knows who is likely to be a carrier, and to fall ill."""

from dataclasses import dataclass, replace

import pandas as pd

from bayespen.counselling.fit import FamilyFit
from bayespen.families.several_fit import SeveralFit
from bayespen.genetics.genes import Genes
from bayespen.hazard.curves import GenotypeCurves
from bayespen.storable import storable


@storable("pedigree_fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PedigreeFit(FamilyFit):
    """A `Fit` with each person's carrier probability. A saved one so holds their ids."""

    carriers: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        # Fits of release 0.1 kept the frequency here, and the inheritance only in their curves.
        if self.conventions and (frequency := self.conventions.allele_frequency):
            curves = next(iter(self.curves.parts().values()))
            assert isinstance(curves, GenotypeCurves)
            genes = Genes.of(None, curves.genotypes.inheritance[0], frequency)
            upgraded = replace(self.conventions, allele_frequency=None, genes=genes)
            object.__setattr__(self, "conventions", upgraded)

    def carrier_probabilities(self) -> pd.DataFrame:
        """Each person's probability of being a carrier, given the whole family's tests and disease.

        A sampled fit averages over the posterior; the others take the estimate as known. These
        probabilities already use the disease, so never pass them to `KinCohort`.

        Returns
        -------
        DataFrame
            One row per row of the data, under its index: `family`, `id`, `given_tests` (as from
            `pedigree_carrier_probability`) and `given_everything`. Under additive inheritance a
            carrier has one copy or two, and `two_copies` is the probability of the latter. With
            several genes, or by parent of origin, a carrier has any variant, and a further column
            for each gene or origin gives its own probability.

        Examples
        --------
        >>> import bayespen as bp
        >>> data = bp.simulate("pedigrees", families=100, random_seed=1).data
        >>> model = bp.PedigreePenetrance(data, allele_frequency=0.01, hazard_ratio="constant")
        >>> father = model.fit_reference().carrier_probabilities().iloc[1]
        >>> father[["given_tests", "given_everything"]].round(2).tolist()
        [0.67, 0.97]
        """
        if self.carriers is None:
            raise ValueError("Draws from the prior have no carrier probabilities. Use sample().")
        return self.carriers.copy()

    def _personal_tables(self) -> dict[str, pd.DataFrame]:
        return {} if self.carriers is None else {"Probability of being a carrier": self.carriers}


@storable("several_diseases_fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeveralDiseasesFit(SeveralFit, PedigreeFit):
    """A `PedigreeFit` whose tables start with the column `disease`."""
