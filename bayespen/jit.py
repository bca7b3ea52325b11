"""The one way to declare a Numba kernel whose machine code is kept on disk.

Numba's cache notices changes to a kernel's own file only, so keep its helpers in that file.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache

from bayespen.errors import working


class _OptionalCache(FunctionCache):
    """A cache that only saves time: a full disk or an unreadable file does not stop a fit."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit(cache=True, **options)`, which also works where no cache can be written."""

    def declare(function: Callable[..., Any]) -> Any:
        compiled = njit(**options)(function)
        compiled.compile = working("Compiling, which only the first run needs")(compiled.compile)
        # Numba raises this if it finds no folder that it may write to.
        with suppress(RuntimeError):
            compiled._cache = _OptionalCache(function)
        return compiled

    return declare
