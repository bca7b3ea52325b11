"""The package's error and warning, its notices of slow work, and the wording that they share."""

import difflib
import re
import sys
import threading
import time
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)
_NOTES: ContextVar[list[str] | None] = ContextVar("notes", default=None)
_PREFIX: ContextVar[str] = ContextVar("prefix", default="")
# The warning filters of the public call that is running, and the warnings that it holds back.
_HELD: ContextVar[tuple[object, list[str]] | None] = ContextVar("held", default=None)
# What the public call that is running is doing, from the outermost step to the innermost.
_STEPS: ContextVar[list[str] | None] = ContextVar("steps", default=None)

# This many similar warnings become one.
_MANY = 4
# The parts in which similar warnings differ: quoted names, brackets and numbers.
_DETAIL = re.compile(
    r"(?<!\w)'[^']*'(?:, '[^']*')*(?: and \d+ more)?(?!\w)|\([^()]*\)|(?<!\w)\d+(?:[.,]\d+)*%?"
)
_NUMBER_AGREEMENT = re.compile(r"\b(?:is|are|was|were|has|have|does|do)\b|(?:y|ies|s)\b")
# Work that takes less processor time than this says nothing.
_QUIET_SECONDS = 3.0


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
    message = _PREFIX.get() + message
    if (notes := _NOTES.get()) is not None:
        notes.append(message)
    if (held := _holding()) is not None:
        held.append(message)
    else:
        _issue(message)


def _issue(message: str) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def _holding() -> list[str] | None:
    """Where warnings wait. Under an inner `catch_warnings` they must meet its filters at once."""
    filters, held = _HELD.get() or (None, None)
    return held if filters is warnings.filters else None


@contextmanager
def merging_warnings() -> Iterator[None]:
    """Hold warnings back until the end, and issue many similar ones as one. Also a decorator."""
    if _holding() is not None:
        yield
        return
    held: list[str] = []
    token = _HELD.set((warnings.filters, held))
    try:
        yield
    finally:
        _HELD.reset(token)
        for message in merged(held):
            _issue(message)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """`merging_warnings`, with a copy of the messages whatever the user's warning filters do."""
    notes: list[str] = []
    token = _NOTES.set(notes)
    try:
        with merging_warnings():
            yield notes
    finally:
        _NOTES.reset(token)
        notes[:] = merged(notes)


def merged(messages: Iterable[str]) -> list[str]:
    """The messages without repeats, and with each large set of similar ones as one.

    >>> merged([f"Family '{name}' has no proband." for name in "abcd"])
    ["Family 'a' has no proband. The same warning applies 3 more times: 'b'; 'c'; 'd'."]
    """
    kinds: dict[str, list[str]] = {}
    for message in dict.fromkeys(messages):
        kinds.setdefault(_NUMBER_AGREEMENT.sub("", _DETAIL.sub("#", message)), []).append(message)
    return [
        message
        for similar in kinds.values()
        for message in (similar if len(similar) < _MANY else [_as_one(similar)])
    ]


def _as_one(similar: list[str], most: int = 8) -> str:
    """The first message, and what sets the others apart: their names, or else their numbers."""
    varying = [d for d in zip(*map(_DETAIL.findall, similar), strict=False) if len(set(d)) > 1]
    varying = [details for details in varying if details[0].startswith("'")] or varying
    others = [", ".join(details) for details in zip(*varying, strict=True)][1:]
    listed = "; ".join(others[:most]) + "; …" * (len(others) > most)
    return f"{similar[0]} The same warning applies {len(similar) - 1:,} more times: {listed}."


@contextmanager
def working(step: str, announce: bool = True) -> Iterator[None]:
    """Say on stderr what is being done, once the call has taken a few seconds. Also a decorator.

    The innermost step speaks, once. A blank one keeps quiet, as under a progress bar, and
    `announce=False` also silences the steps inside.
    """
    outer, finished = _STEPS.get(), threading.Event()
    steps = [] if outer is None else outer
    if outer is None and announce:
        threading.Thread(target=_watch, args=(steps, finished), daemon=True).start()
    steps.append(step if announce else "")
    # No thread watches a new list, so the steps that are added to it stay silent.
    token = _STEPS.set(steps if announce else [])
    try:
        yield
    finally:
        _STEPS.reset(token)
        steps.pop()
        finished.set()


def _watch(steps: list[str], finished: threading.Event) -> None:
    began, said = time.process_time(), {""}
    while not finished.wait(_QUIET_SECONDS / 10):
        step = "".join(steps[-1:])
        if step not in said and time.process_time() - began > _QUIET_SECONDS and sys.stderr:
            said.add(step)
            print(f"{step}...", file=sys.stderr, flush=True)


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
