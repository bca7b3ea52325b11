"""The manual's code runs, its links lead somewhere, and it keeps up with the package."""

import inspect
import re
from functools import partialmethod
from pathlib import Path

import pytest

import bayespen as bp
from bayespen.inference.model import Model
from bayespen.simulation.studies import STUDIES

ROOT = Path(__file__).parents[2]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("models/*/*.md")),
]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@each_page
@pytest.mark.filterwarnings("ignore:(?s).*(R-hat|ESS|diverged|Pareto):bayespen.FitWarning")
@pytest.mark.filterwarnings(
    "ignore:.*(are probands|be estimated at ages|null model):bayespen.FitWarning"
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    few = partialmethod(Model.sample, draws=100, tune=150, chains=2, progressbar=False)
    monkeypatch.setattr(Model, "sample", few)
    scope = {}
    for block in re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        exec(compile(block, page.name, "exec"), scope)
    assert ("bp" in scope) == ("```python" in page.read_text())


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", STUDIES)
def test_each_simulated_study_is_listed_with_its_options(name):
    lines = (ROOT / "docs" / "simulated-studies.md").read_text().splitlines()
    (row,) = (line for line in lines if line.startswith(f"| `{name}` |"))
    options = list(inspect.signature(STUDIES[name]).parameters.values())[1:]
    assert row.split(" | ")[-1] == ", ".join(f"`{o.name}={o.default!r}`" for o in options) + " |"


@pytest.mark.parametrize("name", bp.__all__)
def test_public_names_and_their_methods_have_examples(name):
    item = getattr(bp, name)
    owners = [item, item._fit_class] if hasattr(item, "_fit_class") else []
    methods = [
        member
        for owner in owners
        for key, member in inspect.getmembers(owner, inspect.isfunction)
        if not key.startswith("_")
    ]
    assert [one.__name__ for one in [item, *methods] if ">>>" not in inspect.getdoc(one)] == []
