"""The folder that a command's results go to."""

import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from bayespen.data.files.writing import write_csv
from bayespen.results.atomic import replacing


def check_folder(folder: Path, names: Sequence[str], overwrite: bool) -> None:
    """Refuse, before any work is done, a folder in which `names` cannot or may not be written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise ValueError(f"cannot write to {folder}: {nearest} is a file, not a folder.")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise ValueError(f"cannot write to {folder}: {error.strerror}.") from None
    taken = [name for name in names if os.path.lexists(folder / name)]
    if blocked := [name for name in taken if not (folder / name).is_file()]:
        raise ValueError(f"cannot write {folder / blocked[0]}: it is not an ordinary file.")
    if taken and not overwrite:
        raise ValueError(
            f"{folder} already holds results ({', '.join(taken)}). "
            "Choose another folder with --out, or add --overwrite."
        )


def check_file(path: Path, overwrite: bool, *inputs: Path | None) -> Path:
    """The same for one file, which must not be one of the command's `inputs` either."""
    path = path.expanduser()
    if path.resolve() in [given.expanduser().resolve() for given in inputs if given]:
        raise ValueError(f"the results would replace {path}. Choose another file.")
    check_folder(path.parent, [path.name], overwrite)
    return path


def write_table(path: Path, table: pd.DataFrame) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        write_csv(table, draft)


def write_tables(folder: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    for name, table in tables.items():
        write_table(folder / name, table)


def write_figure(path: Path, draw: Callable[[], Any]) -> None:
    """Save a plot that makes its own figure, with as many panels as it needs."""
    import matplotlib
    from matplotlib import pyplot

    matplotlib.use("agg")  # No window system is touched.
    figure = draw().figure
    with replacing(path) as draft:
        figure.savefig(draft, format="png", dpi=200)
    pyplot.close(figure)


@contextmanager
def figure_file(path: Path, panels: int = 1) -> Iterator[Any]:
    """Yield axes, and save their figure. No window system is touched."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4 if panels == 1 else 4.2 * panels, 4.2), layout="constrained")
    yield figure.subplots(1, panels, sharey=True)
    with replacing(path) as draft:
        figure.savefig(draft, format="png", dpi=200)
