"""The package's error and warning, and the wording that its messages share."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)
_NOTES: ContextVar[list[str] | None] = ContextVar("notes", default=None)
_PREFIX: ContextVar[str] = ContextVar("prefix", default="")


class DataError(ValueError):
    """The data cannot be used as they are. The message names the column, the rows and the fix.

    Examples
    --------
    >>> import bayespen as bp, pandas as pd
    >>> data = pd.DataFrame({"age": [-1, 70], "affected": [0, 1], "carrier_prob": [0, 1]})
    >>> try:
    ...     bp.KinCohort(data)
    ... except bp.DataError as error:
    ...     print(str(error).splitlines()[0])
    column 'age' must be 0 or more, but 1 row does not (row 0: -1).
    """


class FitWarning(UserWarning):
    """A result needs care: rows were left out, a fit did not converge, or the data say too little.

    Examples
    --------
    >>> import bayespen as bp, warnings
    >>> fit = bp.KinCohort(bp.simulate(random_seed=1).data).fit_reference(bootstrap=0)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     table = fit.risk(150)
    >>> caught[0].category is bp.FitWarning, table["estimate"].tolist()
    (True, [nan, nan])
    """


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the user's line, however deep the call."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    message = _PREFIX.get() + message
    if (notes := _NOTES.get()) is not None:
        notes.append(message)
    warnings.warn(message, FitWarning, stacklevel=level)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Keep a copy of the messages given to `warn`, whatever the user's warning filters do."""
    notes: list[str] = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Begin the warnings and refusals raised inside with a subject, such as "Disease 'ovary'"."""
    prefix = subject and f"{subject}: "
    token = _PREFIX.set(prefix or _PREFIX.get())
    try:
        yield
    except ValueError as error:
        if not str(error).startswith(prefix):
            error.args = (prefix + str(error), *error.args[1:])
        raise
    finally:
        _PREFIX.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote items for a message: `'a', 'b' and 3 more`."""
    shown = [repr(item.item() if hasattr(item, "item") else item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """` Did you mean 'x'?` where one of `known` is close to `name`, and otherwise nothing."""
    spellings = {str(item).lower(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).lower(), spellings, n=1)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""


def check_choice(argument: str, value: object, choices: Collection[object]) -> None:
    """Refuse an option that is not one of `choices`."""
    if not any(value == choice for choice in choices):
        raise ValueError(
            f"{argument} must be one of {listing(choices, most=20)}, not {value!r}."
            + suggestion(value, choices)
        )


def check_count(argument: str, value: object, least: int = 0, most: int | None = None) -> None:
    """Refuse an option that is not a whole number between `least` and `most`."""
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):  # type: ignore[operator]
        span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise ValueError(f"{argument} must be a whole number {span}, not {value!r}.")


def check_fraction(argument: str, value: object) -> None:
    """Refuse an option that is not a number strictly between 0 and 1."""
    if not hasattr(value, "__float__") or not 0 < float(value) < 1:
        raise ValueError(f"{argument} must be a number between 0 and 1, not {value!r}.")
