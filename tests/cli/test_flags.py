from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd
import pytest

import bayespen as bp
from bayespen.cli.designs import DESIGNS
from bayespen.cli.flags import Parser, given_values, in_flags, keywords_of
from bayespen.data.table.columns import Codes, NaValues
from bayespen.data.table.roles import role


def model(
    entry: str | None = role("entry"),
    knots: int | Sequence[float] = 12,
    kappa: float | None = None,
    bounds: bool = True,
    ascertainment: Literal["proband", "none"] | None = "proband",
    frequency: float | Mapping[str, float] | None = None,
    genes: str | Sequence[str] = "carrier",
    incidence: pd.DataFrame | None = None,
    na_values: NaValues = (),
    codes: Codes = None,
):
    """A model.

    Parameters
    ----------
    knots, kappa
        Smooth to within
        5% of `truth`.

    Examples
    --------
    bounds
        Not a parameter.
    """


def parsed(*words):
    parser, keywords = Parser(), keywords_of(model)
    for keyword in keywords.values():
        keyword.add_to(parser)
    assert "5% of truth" in " ".join(parser.format_help().split())
    return given_values(parser.parse_args(words), keywords)


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("--entry 2020", "2020"),
        ("--entry none", None),
        ("--knots 7", 7),
        ("--knots 60,70.5", [60.0, 70.5]),
        ("--knots 60 70", [60.0, 70.0]),
        ("--kappa 1e4", 10_000.0),
        ("--no-bounds", False),
        ("--ascertainment none", "none"),
        ("--frequency 0.02", 0.02),
        ("--frequency a=0.02,b=0.1", {"a": 0.02, "b": 0.1}),
        ("--genes a", "a"),
        ("--genes a,b", ["a", "b"]),
        ("--na-values 999 -9 ?", [999, -9, "?"]),
        ("--na-values age=999 age=-9", {"age": [999, -9]}),
        ("--codes status:1=0,2=1 --codes sex:1=M", {"status": {1: 0, 2: 1}, "sex": {1: "M"}}),
        ("--codes {'status':{1:0,2:1}}", {"status": {1: 0, 2: 1}}),
    ],
)
def test_a_flag_takes_the_type_of_its_keyword(typed, value):
    (given,) = parsed(*typed.split()).values()
    assert repr(given) == repr(value)


def test_a_table_is_given_as_a_file(tmp_path):
    (tmp_path / "rates.csv").write_text("age;rate\n0;0,5\n")
    assert parsed("--incidence", str(tmp_path / "rates.csv"))["incidence"]["rate"][0] == 0.5


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("--kappa big", "--kappa takes a number, not 'big'"),
        ("--ascertainment probands", "Did you mean 'proband'"),
        ("--codes {print(1)}", "--codes takes"),
    ],
)
def test_a_bad_value_says_what_is_expected(typed, message):
    with pytest.raises(ValueError, match=message):
        parsed(*typed.split())


def test_help_comes_from_the_parameters_section_alone():
    keywords = keywords_of(model)
    assert keywords["kappa"].help == keywords["knots"].help == "Smooth to within 5% of truth."
    assert keywords["bounds"].help == ""


@pytest.mark.parametrize("class_name", DESIGNS.values())
def test_every_keyword_of_every_model_is_described(class_name):
    cls = getattr(bp, class_name)
    for function in (cls, cls.fit_reference, cls.fit_map, cls.sample):
        assert [name for name, keyword in keywords_of(function).items() if not keyword.help] == []


def test_advice_is_reworded_as_flags():
    advice = 'Pass missing="drop", entry=None, bounds=False or codes={"a": {1: 0}}; age=5.'
    assert in_flags(advice, ["missing", "entry", "bounds", "codes"]) == (
        """Pass --missing drop, --entry none, --no-bounds or --codes '{"a": {1: 0}}'; age=5."""
    )
