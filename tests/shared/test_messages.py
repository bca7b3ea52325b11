"""Similar warnings become one, and slow work says what it is."""

import time
import warnings

import pytest

from bayespen import errors


def raised(job):
    with warnings.catch_warnings(record=True, action="always") as caught:
        job()
    assert {each.filename for each in caught} == {__file__}
    return [str(each.message) for each in caught]


def test_many_similar_warnings_become_one_that_keeps_their_names():
    def job():
        with errors.noting_warnings() as notes:
            for count in range(1, 13):
                rows = "1 row has" if count == 1 else f"{count} rows have"
                errors.warn(f"In family 'F{count}', {rows} no age (row {count}).")
            errors.warn("The carriers' ages look odd.")
            errors.warn("The carriers' ages look odd.")
        assert len(notes) == 2

    one, other = raised(job)
    assert one.startswith("In family 'F1', 1 row has no age (row 1). ")
    assert "11 more times: 'F2'; 'F3';" in one
    assert other == "The carriers' ages look odd."


def test_a_few_stay_apart_and_an_error_does_not_swallow_them():
    def job():
        with pytest.raises(ValueError, match="refused"), errors.merging_warnings():
            errors.warn("column 'a' is odd.")
            errors.warn("column 'b' is odd.")
            raise ValueError("refused")

    assert raised(job) == ["column 'a' is odd.", "column 'b' is odd."]


def test_a_warning_that_is_silenced_inside_stays_silent():
    @errors.merging_warnings()
    def job():
        with warnings.catch_warnings(action="ignore"):
            errors.warn("Inner.")
        errors.warn("Outer.")

    assert raised(job) == ["Outer."]


@pytest.mark.parametrize(("announce", "said"), [(True, "Peeling...\n"), (False, "")])
def test_the_innermost_slow_step_speaks_once(announce, said, monkeypatch, capsys):
    with errors.working("Quick"):
        pass
    monkeypatch.setattr(errors, "_QUIET_SECONDS", 0.05)
    with errors.working("Fitting", announce), errors.working("Peeling"):
        began = time.process_time()
        while time.process_time() - began < 0.3:
            pass
    assert capsys.readouterr().err == said
