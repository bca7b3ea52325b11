"""Write the saved fits of AlleleCounts, which every later version must open."""

from pathlib import Path

import bayespen as bp
from tests.allele_counts.test_counts import PRNP, counts
from tests.results.saved.freeze import freeze


def model():
    return bp.AlleleCounts(counts(*PRNP), lifetime_risk=(0.0002, 0.0001, 0.0003))


if __name__ == "__main__":
    freeze({"allele_counts": lambda: model().fit_reference()}, Path(__file__).parent)
