"""The list of dataclasses that a saved fit may contain.

A saved fit names its parts, and loading builds only the classes listed here, from plain values.
The registered names and the classes' field names are therefore the file format.
"""

from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)

STORABLE: dict[str, type] = {}


def storable(name: str) -> Callable[[Class], Class]:
    """Register a dataclass under the name that it has in saved files.

    Its fields may hold None, booleans, numbers, strings, NumPy arrays, DataFrames, xarray
    Datasets, other storable dataclasses, and tuples, lists and string-keyed dicts of these.
    """

    def register(cls: Class) -> Class:
        STORABLE[name] = cls
        return cls

    return register
