"""Small data sets, and slow, obvious versions of the estimators to check the fast ones against."""

import numpy as np
import pandas as pd
from scipy import integrate, stats

import bayespen as bp

COLUMNS = ["family", "proband_age", "proband_affected", "age", "affected"]


def tiny():
    return pd.DataFrame(
        [
            (1, 50, 1, 45, 1),
            (1, 50, 1, 70, 1),
            (1, 50, 1, 62, 0),
            (2, 60, 1, 55, 1),
            (3, 75, 1, 80, 0),
            (3, 75, 1, 66, 1),
            (4, 50, 0, 58, 1),
            (4, 50, 0, 72, 0),
            (5, 60, 0, 81, 0),
            (5, 60, 0, 70, 1),
            (6, 75, 0, 40, 0),
            (6, 75, 0, 77, 0),
        ],
        columns=COLUMNS,
    )


def simulated(seed=1, **options):
    return bp.simulate("case_control_family", random_seed=seed, **options)


def curve(data, **options):
    """The kernel estimate at every proband age."""
    fit = bp.CaseControlFamily(data, **options).fit_reference(bootstrap=0)
    return fit.risk(fit.curves.steps).set_index("age")["estimate"]


def uneven(seed=1, **options):
    """A small study whose families differ in size."""
    data = simulated(seed, **{"cases": 60} | options).data
    return data[np.random.default_rng(seed).random(len(data)) < 0.7].reset_index(drop=True)


def slow_survival(data, bandwidth):
    """The unbounded kernel estimate for whole years, by one regression at each pair of ages."""
    ages = np.unique(data.proband_age)
    rank = np.array([(data.proband_age <= age).mean() for age in ages])
    own_rank = rank[np.searchsorted(ages, data.proband_age)]
    age, affected, case = (data[name].to_numpy() for name in ("age", "affected", COLUMNS[2]))
    years = range(age[affected == 1].min(), age[affected == 1].max() + 1)
    hazard = []
    for z in rank:
        x = own_rank - z
        kernel = np.maximum(1 - (x / bandwidth) ** 2, 0) ** 3
        lines = np.zeros((2, len(years), 2))
        for group in (0, 1):
            for index, year in enumerate(years):
                rows = (case == group) & (age >= year) & (kernel > 0)
                onset = (affected * (age == year))[rows]
                if len(set(x[rows])) > 1:
                    lines[group, index] = np.polyfit(x[rows], onset, 1, w=np.sqrt(kernel[rows]))
                elif rows.any():
                    lines[group, index, 1] = onset.mean()
        controls, cases = np.exp(-lines[:, :, 1].cumsum(axis=1))
        gap, slope = controls - cases, lines[0, :, 0].cumsum()
        hazard.append(-(controls * gap) @ slope / (gap @ gap) if gap.any() else 0)
    return np.exp(-integrate.cumulative_trapezoid([0, *hazard], [0, *rank]))


def integrated_log_likelihood(data, law, rate):
    """Each family's value at Kendall's tau 1/2 and a constant hazard, by integration."""
    if law == "gamma":
        density = stats.gamma(0.5, scale=2).pdf
        baseline, slope = (
            lambda t: np.expm1(2 * rate * t) / 2,
            lambda t: rate * np.exp(2 * rate * t),
        )
    else:
        density = stats.levy(scale=0.5).pdf
        baseline, slope = lambda t: (rate * t) ** 2, lambda t: 2 * rate**2 * t

    def chance(age, affected):
        factor, total, count = np.prod(slope(age) ** affected), baseline(age).sum(), affected.sum()
        logs = np.linspace(-60, 10, 7001)
        w = np.exp(logs)
        return factor * integrate.trapezoid(
            w ** (count + 1) * np.exp(-w * total) * density(w), logs
        )

    values = []
    for _, rows in data.groupby("family"):
        age = np.append(rows.proband_age.iloc[0], rows.age)
        affected = np.append(rows.proband_affected.iloc[0], rows.affected)
        values.append(np.log(chance(age, affected) / chance(age[:1], affected[:1])))
    return np.array(values)
