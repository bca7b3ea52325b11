"""One progress bar for every long job, in a terminal or a notebook."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bayespen.errors import working

# A job that ends sooner than this shows nothing.
_QUIET_SECONDS = 0.7
_REDRAW_SECONDS = 0.2


@contextmanager
def progress_bar(
    description: str, total: int, enabled: bool = True
) -> Iterator[Callable[[int], None]]:
    """Yield `report(done)`, to be called, from any thread, with the steps finished so far.

    The bar appears only once the job has run for a moment, and is cleared at the end. A log or a
    pipe gets one line in its place. A call that draws nothing costs a look at the clock.
    """
    if not enabled or not (_in_notebook() or (sys.stderr is not None and sys.stderr.isatty())):
        with working(f"{description}, in {total:,} steps", enabled):
            yield lambda done: None
        return
    bar = _Bar(description, total)
    try:
        with working(""):
            yield bar.report
    finally:
        bar.close()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython.get_ipython() if ipython else None, "kernel")


class _Bar:
    def __init__(self, description: str, total: int) -> None:
        self._description, self._total = description, total
        self._began = time.monotonic()
        self._next_drawing = self._began + _QUIET_SECONDS
        self._lock = threading.Lock()
        self._progress: Any = None
        self._cell: Any = None

    def report(self, done: int) -> None:
        if time.monotonic() < self._next_drawing:
            return
        with self._lock:
            if self._next_drawing == float("inf"):
                return
            self._next_drawing = time.monotonic() + _REDRAW_SECONDS
            if self._progress is None:
                self._open()
            self._progress.update(self._progress.task_ids[0], completed=done)
            if self._cell is not None:
                self._cell.update(self._progress.make_tasks_table(self._progress.tasks))

    def _open(self) -> None:
        from rich import progress
        from rich.console import Console

        self._progress = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            get_time=time.monotonic,
        )
        self._progress.add_task(self._description, total=self._total)
        self._progress.tasks[0].start_time = self._began
        if _in_notebook():
            # rich's own live display needs ipywidgets; a display handle needs nothing.
            from IPython.display import display

            self._cell = display({"text/plain": ""}, raw=True, display_id=True)
        else:
            self._progress.start()

    def close(self) -> None:
        with self._lock:
            self._next_drawing = float("inf")
            if self._cell is not None:
                self._cell.update({"text/plain": ""}, raw=True)
            elif self._progress is not None:
                self._progress.stop()
