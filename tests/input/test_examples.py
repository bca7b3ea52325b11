"""The real study that comes with the package gives the risk that was published from it."""

import pytest

import bayespen as bp
from bayespen.data.examples import example


def test_the_washington_study_gives_its_published_risk():
    """Struewing et al. (1997), from all the families: 56% (40 to 73) by the age of 70."""
    model = bp.KinCohort(example("ashkenazi"))
    with pytest.warns(bp.FitWarning, match="hazard ratio"):
        carriers = model.fit_reference(200, random_seed=1, progressbar=False).risk(70).iloc[0]
    assert carriers["estimate"] == pytest.approx(0.56, abs=0.02)
    # A subset of the families can only say less.
    assert 0.3 < carriers["lower"] < 0.42 and 0.71 < carriers["upper"] < 0.85


def test_an_unknown_name_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'ashkenazi'"):
        example("askenazi")
