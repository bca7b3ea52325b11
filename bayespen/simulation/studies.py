"""`bp.simulate`: every design's simulated studies, by name."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from bayespen.errors import check_choice, listing, suggestion
from bayespen.results.study import Study
from bayespen.simulation import case_control_onset as onset
from bayespen.simulation import kin_cohort as kin
from bayespen.simulation import penalized_hazard as hazard
from bayespen.simulation.biobank import allele_counts, biobank
from bayespen.simulation.case_control_family import case_control_family
from bayespen.simulation.clinic import breast_and_ovary, clinic
from bayespen.simulation.pedigrees import pedigrees

# Each takes a random generator, then its options by keyword.
STUDIES: dict[str, Callable[..., Study]] = {
    "lrrk2": kin.lrrk2,
    "wang2015_first": kin.wang_first,
    "wang2015_second": kin.wang_second,
    "lee2017": kin.lee,
    "case_control_family": case_control_family,
    "case_control_onset": onset.weibull_study,
    "bagiella2000": onset.uniform_study,
    "weibull_hazard": hazard.weibull_hazard,
    "mixture_hazard": hazard.mixture_hazard,
    "rare_onset": hazard.rare_onset,
    "dementia_cohort": hazard.dementia_cohort,
    "case_registry": hazard.case_registry,
    "pedigrees": pedigrees,
    "clinic": clinic,
    "breast_and_ovary": breast_and_ovary,
    "biobank": biobank,
    "allele_counts": allele_counts,
}


def simulate(study: str = "lrrk2", *, random_seed: Any = None, **options: Any) -> Study:
    """Simulate a study whose true curves are known.

    Parameters
    ----------
    study
        The study's name. docs/simulated-studies.md lists the studies and their options.
    random_seed
        A whole number or a NumPy generator.
    **options
        The study's own settings, such as its size.

    Returns
    -------
    Study
        `.data` is the table to fit, and `.risk(ages)` is the truth.

    Examples
    --------
    >>> import bayespen as bp
    >>> study = bp.simulate("lrrk2", families=100, random_seed=1)
    >>> study.risk(80)["truth"].round(3).tolist()
    [0.257, 0.102]
    """
    check_choice("study", study, STUDIES)
    known = list(inspect.signature(STUDIES[study]).parameters)[1:]
    for name in options:
        if name not in known:
            raise ValueError(
                f"The study {study!r} has no option {name!r}; it has {listing(known, most=20)}."
                + suggestion(name, known)
            )
    return STUDIES[study](np.random.default_rng(random_seed), **options)
