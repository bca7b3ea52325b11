"""The page about one family."""

import base64
import re
from xml.etree import ElementTree

import pandas as pd
import pytest

import bayespen as bp
from tests.counselling.support import PAPER, RATES, cousins, dated_cousins

KNOWN = {"allele_frequency": 0.001, "population": RATES, "risk": PAPER}


def written(tmp_path, model, data, **options):
    tables = model.family_report(data, tmp_path / "page.html", **options)
    return (tmp_path / "page.html").read_text(encoding="utf-8"), tables


def drawn_texts(page):
    images = re.findall(r"data:image/svg\+xml;base64,([^\"]*)", page)
    return [
        [x.text for x in ElementTree.fromstring(base64.b64decode(image)) if x.text]
        for image in images
    ]


def test_the_page_holds_the_drawing_the_result_and_the_assumptions(tmp_path):
    model, data = bp.KnownPenetrance(**KNOWN), dated_cousins()
    page, tables = written(tmp_path, model, data, ages=[60, 80])
    for name in ("cosegregation", "contributions", "whom_to_test", "grade_sensitivity"):
        pd.testing.assert_frame_equal(tables[name], getattr(model, name)(data))
    risks = model.personal_risk(data, [60, 80], if_tested=True)
    pd.testing.assert_frame_equal(tables["personal_risk"], risks)
    assert f"The Bayes factor is {tables['cosegregation']['bayes_factor'][0]:.3g} (95%" in page
    for text in ("not a medical device", "allele frequency 0.001", "<td>by 80</td><td>0.55</td>"):
        assert text in page
    assert {"dx 38", "41 y", "100%", "−"} <= set(drawn_texts(page)[0])
    assert not re.search(r"<script|<link|src=\"(?!data:)", page)


def test_users_text_stays_text(tmp_path):
    markup = "</td><script>&\x07"
    data = dated_cousins(family=markup).astype({"id": str})
    data.loc[7, "id"] = markup
    page, _ = written(tmp_path, bp.KnownPenetrance(**KNOWN), data, title=markup)
    assert "<script>" not in page
    assert page.count("&lt;script&gt;") >= 4
    assert any(text.startswith("</td><script>&") for text in drawn_texts(page)[0])


def test_warnings_about_the_family_reach_the_page_and_the_user(tmp_path):
    with pytest.warns(bp.FitWarning, match="for want of an age"):
        page, _ = written(
            tmp_path,
            bp.KnownPenetrance(**KNOWN),
            dated_cousins(age=[78, None, 70, 47, 66, 68, 38, 41]),
        )
    assert "for want of an age" in page


def test_a_page_without_a_grade_needs_no_proband_and_one_without_ages_has_no_risks(tmp_path):
    data = dated_cousins().drop(columns="proband")
    page, tables = written(tmp_path, bp.KnownPenetrance(**KNOWN), data, cosegregation=False)
    assert list(tables) == ["personal_risk"]
    assert "not a medical device" in page
    trait = bp.KnownPenetrance(allele_frequency=0.001, risk=0.7, incidence=0.05)
    data = cousins(affected=data["affected"], carrier=data["carrier"])
    page, tables = written(tmp_path, trait, data)
    assert "personal_risk" not in tables
    assert not [text for text in drawn_texts(page)[0] if text.startswith("dx")]


def test_many_families_get_a_table_and_a_few_their_drawings(tmp_path):
    study = bp.simulate("clinic", families=11, random_seed=1).data
    study = study.assign(family="K" + (study["family"] - 1).astype(str))
    for count, drawings in ((2, 2), (11, 0)):
        data = study[study["family"].isin(study["family"].unique()[:count])]
        page, _ = written(tmp_path, bp.KnownPenetrance(**KNOWN, follow_until=80), data)
        assert len(drawn_texts(page)) == drawings
        assert f"<td>K{count - 1}</td>" in page
