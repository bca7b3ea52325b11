"""Keeps Python's garbage collector out of the way while libraries load and graphs are built."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# This many new objects mean that a library was loaded, and are not garbage.
_MANY = 50_000
# Some versions of Python start with frozen objects of their own, but never this many.
_FROZEN_BY_USER = 5_000


@contextmanager
def uncollected() -> Iterator[None]:
    """The collector would search the growing heap again and again: a fifth of PyMC's import.

    Use it for bounded work only, since circular garbage stays until afterwards.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if gc.get_count()[0] > _MANY and gc.get_freeze_count() < _FROZEN_BY_USER:
                # This moves the new objects to the oldest generation without searching them.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
