"""Write the saved fits with terms in age, exposures and pooled terms, which must always open."""

from pathlib import Path

import bayespen as bp
from tests.hazard.test_age_terms import people
from tests.results.saved.freeze import freeze


def with_every_term():
    data = people(400).assign(centre=lambda rows: rows.index % 3, z=lambda rows: rows.index % 4)
    data["surgery"] = data["surgery"] // 20 * 20
    formula = "carrier:bands(55) + carrier:slope(50) + after(surgery) + bs(z, df=3) + (1 | centre)"
    return bp.KinCohort(data, formula=formula, baseline="weibull").fit_reference(0)


if __name__ == "__main__":
    freeze({"kin_cohort_terms": with_every_term}, Path(__file__).parent)
