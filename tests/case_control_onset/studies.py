"""Small tables, and a slow, obvious likelihood to hold the fast solvers to."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import bayespen as bp

ESTIMATORS = ["npmle", "one_step", "lynden_bell"]


def frame(cases, controls):
    """From (onset, enrolment) pairs and the controls' ages."""
    rows = [(1, enrolled, onset) for onset, enrolled in cases]
    rows += [(0, enrolled, np.nan) for enrolled in controls]
    return pd.DataFrame(rows, columns=["affected", "age_enrolled", "age_onset"])


def weibull(seed, size=300, **options):
    study = bp.simulate(
        "case_control_onset", cases=size, controls=size, random_seed=seed, **options
    )
    return study.data


@contextmanager
def small_study():
    """Small studies rightly warn that pi is weak. Other warnings still fail a test."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data say little about pi", bp.FitWarning)
        yield


def person_by_person(data, ages, jumps, c, pi, whole_years=False):
    """log P(status | enrolment) + log P(onset | case, enrolment), from section 2 of the paper."""
    terms = []
    for person in data.itertuples():
        lived = (ages < person.age_enrolled) + (ages == person.age_enrolled) / (1 + whole_years)
        f0 = lived @ jumps
        case_prob = c * f0 / (1 - pi * f0 + c * f0)
        if person.affected:
            terms.append(np.log(case_prob * (lived * jumps)[ages == person.age_onset][0] / f0))
        else:
            terms.append(np.log1p(-case_prob))
    return np.array(terms)
