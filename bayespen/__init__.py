"""Penetrance, the risk of disease by age, from family studies."""

from bayespen.collector import uncollected as _uncollected
from bayespen.folders import find_room_for_caches as _find_room

_find_room()

with _uncollected():
    from bayespen.counselling.carrier_probability import pedigree_carrier_probability
    from bayespen.counselling.known import KnownPenetrance
    from bayespen.counselling.plot_family import plot_family
    from bayespen.data.examples import example
    from bayespen.data.files.reading import read_table
    from bayespen.data.layouts.pedigrees import read_pedigrees
    from bayespen.designs.allele_counts.model import AlleleCounts
    from bayespen.designs.case_control_family.frailty_model import CaseControlFrailty
    from bayespen.designs.case_control_family.model import CaseControlFamily
    from bayespen.designs.case_control_onset.model import CaseControlOnset
    from bayespen.designs.cohort.model import Cohort
    from bayespen.designs.kin_cohort.model import KinCohort
    from bayespen.designs.pedigree.model import PedigreePenetrance
    from bayespen.designs.penalized_hazard.model import PenalizedHazard
    from bayespen.errors import DataError, FitWarning
    from bayespen.genetics.columns import carrier_probability
    from bayespen.hazard.disease import Disease
    from bayespen.inference.published import Published
    from bayespen.results.comparison import compare
    from bayespen.results.fit import load
    from bayespen.results.trial import trial_size
    from bayespen.simulation.studies import simulate
    from bayespen.versions import __version__ as __version__

__all__ = [
    "AlleleCounts",
    "CaseControlFamily",
    "CaseControlFrailty",
    "CaseControlOnset",
    "Cohort",
    "DataError",
    "Disease",
    "FitWarning",
    "KinCohort",
    "KnownPenetrance",
    "PedigreePenetrance",
    "PenalizedHazard",
    "Published",
    "carrier_probability",
    "compare",
    "example",
    "load",
    "pedigree_carrier_probability",
    "plot_family",
    "read_pedigrees",
    "read_table",
    "simulate",
    "trial_size",
]
