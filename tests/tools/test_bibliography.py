from pathlib import Path

from bayespen.results.report.methods import REFERENCES


def test_the_bibliography_lists_every_work_that_a_report_may_cite():
    page = " ".join((Path(__file__).parents[2] / "docs" / "bibliography.md").read_text().split())
    assert [words for words, reference in REFERENCES.items() if reference not in page] == []
