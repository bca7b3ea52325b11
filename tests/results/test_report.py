"""The report is one page that stands alone, keeps users' text as text, and names nobody."""

import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import pytest

import bayespen as bp
from tests.results.toy import toy_fit, toy_posterior

ROOT = Path(__file__).parents[2]
MARKUP = "<script>alert(1)</script> $x^$ & <b>"


class Page(HTMLParser):
    def __init__(self, fit, path, *arguments, **options):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        fit.report(path, *arguments, **options)
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += "" if self.tags[-1:] == ["style"] else f"{data} "


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.html"


def test_a_saved_fit_gives_the_whole_page(path, tmp_path):
    data = bp.simulate(random_seed=1).data
    model = bp.KinCohort(data, formula="carrier + sex", hazard_ratio="constant")
    model.fit_reference(40, random_seed=1, progressbar=False).save(tmp_path / "fit.nc")
    fit = bp.load(tmp_path / "fit.nc")
    page = Page(fit, path, [70], by="sex", ci_prob=0.9)
    row = fit.risk(70, by="sex", ci_prob=0.9).iloc[1]
    shares = " ".join(f"{100 * row[name]:.1f}%" for name in ("estimate", "lower", "upper"))
    assert f"carrier M 70 {shares}" in page.text
    assert "90% confidence intervals (bootstrap percentiles, 40 resamples of families)" in page.text
    assert f"bayespen {bp.__version__}, Python" in page.text and "converged True" in page.text
    assert [address[:15] for address in page.addresses] == ["data:image/png;"] * 2


def test_a_posteriors_methods_give_its_draws_and_priors(path):
    checks = {"divergences": 0, "max_r_hat": 1.004, "min_ess": 1234.0}
    lines = {"data": "12 people", "prior for carrier": "Normal(0, 2.5)"}
    text = Page(toy_posterior(diagnostics=checks, description=lines), path).text
    for words in ("2 chains of 500 draws", "R-hat was 1.004", "carrier ~ Normal(0, 2.5)", "PeerJ"):
        assert words in text


def test_the_methods_give_a_users_priors_whole(path):
    published = "published hazard ratio 3 (95%: 2 to 4.5)"
    lines = {"prior for carrier": f"{published}  log hazard ratio", "prior for level": "Flat"}
    text = Page(toy_fit(method="map", description=lines), path).text
    assert f"The priors were carrier ~ {published}. The others were flat." in text


def test_users_text_stays_text(path):
    fit = toy_fit(levels=["F", MARKUP], notes=(MARKUP,), description={"columns": MARKUP})
    page = Page(fit, path, by="sex", title=MARKUP)
    assert not {"script", "b"} & set(page.tags) and page.text.count(MARKUP) > 5


def test_an_age_without_data_is_a_warning_on_the_page(path):
    text = Page(toy_fit(), path, [80, 120]).text
    assert "The data support ages 0 to 90 only" in text and "carrier 120 no data" in text


def test_nobody_is_named_unless_that_is_asked_for(path):
    data = bp.simulate("pedigrees", families=15, random_seed=1).data
    data["family"] = "Smith" + data["family"].astype(str)
    data.loc[data.index[(data["affected"] == 1) & (data["proband"] == 0)][:2], "current_age"] = (
        21.25
    )
    options = {"allele_frequency": 0.01, "baseline": "weibull", "hazard_ratio": "constant"}
    with pytest.warns(bp.FitWarning, match="current_age"):
        fit = bp.PedigreePenetrance(data, **options).fit_reference()
    text = Page(fit, path).text
    assert "current_age" in text and not re.search(r"Smith|row \d", text)
    text = Page(fit, path, personal_data=True).text
    assert text.count("Smith") >= len(data) and re.search(r"row \d+: .*21\.25", text)


@pytest.mark.parametrize(
    ("note", "shown"),
    [
        ("column 'sex' differs (row 4: 'Ann (F)', row 9: 2 and 3 more).", "column 'sex' differs."),
        ("2 of 9 have none: 'Lee', \"O'Neill\". Mark one.", "2 of 9 have none: …. Mark one."),
        ("family 'A7' has a parent 'II.3'.", "family … has a parent …."),
        ("k is high for families 14, 207 and 9.", "k is high for families …."),
        ("The carriers' and the non-carriers' group 'carrier'.", None),
        ("Pass weights='w' or baseline=\"spline\".", None),
    ],
)
def test_warnings_lose_their_rows_and_ids(note, shown, tmp_path):
    text = Page(replace(toy_fit(), notes=(note,)), tmp_path / "report.html").text
    assert f" {shown or note} " in text
    assert shown is None or note not in text


@pytest.mark.parametrize(
    "saved", sorted(ROOT.glob("tests/results/saved/*.nc")), ids=lambda p: p.stem
)
def test_every_frozen_fit_has_a_report(saved, path):
    fit = bp.load(saved)
    text = Page(fit, path).text
    assert fit.description["data"] in text and re.search(r"\d\.\d%", text)


def test_a_report_never_overwrites_the_data(tmp_path):
    with pytest.raises(ValueError, match=r"\.html"):
        toy_fit().report(tmp_path / "relatives.csv")


def test_the_citation_file_has_the_version():
    assert f"\nversion: {bp.__version__}\n" in (ROOT / "CITATION.cff").read_text()
