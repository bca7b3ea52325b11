"""The `bayespen` command: `check` or `fit` a file, grade a `family`, or use saved fits."""

import atexit
import gc
import importlib.metadata
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from bayespen.cli import check, demo, family, fit, saved
from bayespen.cli.flags import Parser, in_flags
from bayespen.errors import FitWarning
from bayespen.results.display import printable

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status. A failure is one message on stderr."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Searching the libraries' objects for garbage as Python exits takes half a second.
    atexit.register(gc.freeze)
    flags: Sequence[str] = ()
    status = 0

    def say(kind: str, message: object) -> None:
        print(f"{kind}: {printable(in_flags(str(message), flags))}", file=sys.stderr)

    def show_warning(message: Any, *details: Any, **more: Any) -> None:
        say("warning", message)

    try:
        options = _parser().parse_args(arguments)
        flags = options.flags
        with warnings.catch_warnings():
            warnings.simplefilter("default", FitWarning)
            warnings.showwarning = show_warning
            status = options.run(options) or 0
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. The files were written before the report.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        _give_up_on_full_output()
        if os.environ.get("BAYESPEN_TRACEBACK"):
            raise
        say("error", _explained(error))
        return 1
    return status


def _give_up_on_full_output() -> None:
    """Python would try the unwritten output again as it exits, and then end with status 120."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}{f': {error.filename}' * bool(error.filename)}."
    if isinstance(error, ValueError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "there is not enough memory. Try fewer draws, or --method reference."
    return (
        f"bayespen failed unexpectedly ({type(error).__name__}: {error}). "
        "Set BAYESPEN_TRACEBACK=1 to see where."
    )


def _parser() -> Parser:
    parser = Parser(
        prog="bayespen",
        description="Penetrance, the risk of disease by age, from family studies.",
    )
    try:
        version = f"bayespen {importlib.metadata.version('bayespen')}"
    except importlib.metadata.PackageNotFoundError:
        version = "bayespen, run from its source without being installed"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    check.add_command(commands)
    fit.add_command(commands)
    family.add_commands(commands)
    saved.add_commands(commands)
    demo.add_command(commands)
    return parser
