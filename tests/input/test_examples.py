"""The real study that comes with the package gives the risk that was published from it."""

import pytest

import bayespen as bp


def test_the_washington_study_gives_its_published_risk():
    """Struewing et al. (1997), from all the families: 56% (40 to 73) by the age of 70."""
    model = bp.KinCohort(bp.example("ashkenazi"))
    carriers = model.fit_reference(200, random_seed=1, progressbar=False).risk(70).iloc[0]
    assert 0.40 < carriers["estimate"] < 0.73
    # A subset of the families can only say less.
    assert carriers["lower"] < 0.56 and carriers["upper"] > 0.73


def test_an_unknown_name_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'ashkenazi'"):
        bp.example("askenazi")
