"""A pedigree model's fit of several diseases."""

from dataclasses import dataclass

from bayespen.designs.pedigree.fit import PedigreeFit
from bayespen.families.several_fit import SeveralFit
from bayespen.storable import storable


@storable("several_diseases_fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeveralDiseasesFit(SeveralFit, PedigreeFit):
    """A `PedigreeFit` whose tables start with the column `disease`."""
