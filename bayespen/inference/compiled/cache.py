"""Rewritten PyTensor functions, kept on disk beside PyTensor's own cache.

PyTensor's rewriting orders some steps by memory address. The same model would so come out
slightly different in each process, and miss Numba's cache, at the cost of a whole compilation.
"""

import hashlib
import inspect
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import pytensor
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.tensor.type_other import NoneConst

from bayespen.inference import compat
from bayespen.results.atomic import replacing

_FLAGS = ("floatX", "numba__fastmath", "optimizer_excluding", "optimizer_including")
_PLAIN = (str, int, float, slice, type, type(None), np.generic, np.dtype)
_IN_PROCESS: dict[str, Any] = {}
# Pickling follows a graph's edges by recursion.
_RECURSION_LIMIT = 20_000


def fingerprint(outputs: list[Any], inputs: list[Any], builders: list[Any]) -> str:
    """A name that two graphs share exactly when they differ in their inputs' values alone.

    `builders` are the functions that turn the graph into a function.
    """
    flags = [getattr(pytensor.config, flag) for flag in _FLAGS]
    versions = [*map(version, ("pytensor", "pymc", "numba", "numpy", "scipy")), sys.version]
    steps = [*_steps(outputs, inputs), flags, versions, *map(inspect.getsource, builders)]
    return hashlib.sha256(repr(steps).encode()).hexdigest()


def _steps(outputs: list[Any], inputs: list[Any]) -> Iterator[Any]:
    """The graph as a list of operations, whose inputs are constants or earlier results."""
    labels = {item: index for index, item in enumerate(inputs)}

    def label(variable: Any) -> Any:
        return labels[variable] if variable in labels else (variable.type, _content(variable.data))

    yield [item.type for item in inputs]
    for node in toposort(outputs):
        yield _content(node.op), [*map(label, node.inputs)]
        labels |= {output: len(labels) + index for index, output in enumerate(node.outputs)}
    yield [*map(label, outputs)]


def _content(value: Any) -> Any:
    """All that there is to a constant or an operation. A name or a `repr` may leave parts out.

    Nothing tells what a user's own operation or a foreign object depends on. They get a random
    name, so that their function is never shared.
    """
    if isinstance(value, tuple | list):
        return [*map(_content, value)]
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    library = type(value).__module__.partition(".")[0]
    if not isinstance(value, Op):
        return str(value) if library == "pytensor" or isinstance(value, _PLAIN) else uuid.uuid4()
    parts = [
        type(value),
        [_content(getattr(value, key)) for key in getattr(value, "__props__", ())],
    ]
    if hasattr(value, "fgraph"):
        return parts, [*_steps(value.fgraph.outputs, value.fgraph.inputs)]
    if library == "bayespen":
        # Our own operations bring gradients and kernels, which may change without a new version.
        source = inspect.getsource(sys.modules[type(value).__module__])
        return parts, source, getattr(value, "kernel_key", None)
    if library in ("pytensor", "pymc") and value.itypes is None:
        return parts, str(value)
    return uuid.uuid4()


def cached(name: str, build: Callable[[], Any]) -> Any:
    """The function of this name: from this process, from disk, or else built and kept."""
    if name not in _IN_PROCESS:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(max(limit, _RECURSION_LIMIT))
        try:
            path = Path(pytensor.config.base_compiledir) / "bayespen" / f"{name}.pickle"
            with compat.without_c():
                _IN_PROCESS[name] = _load(path) or _store(path, build())
        finally:
            sys.setrecursionlimit(limit)
    return _IN_PROCESS[name]


class _Pickler(cloudpickle.Pickler):
    """PyTensor 2 recognises its constant None by identity, which a copy would lose."""

    def persistent_id(self, item: Any) -> str | None:
        return "none" if item is NoneConst else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, _: Any) -> Any:
        return NoneConst


def _load(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            return _Unpickler(file).load()
    except Exception:  # A cache that is absent or damaged, in whatever way, is built again.
        return None


def _store(path: Path, function: Any) -> Any:
    with suppress(Exception):  # Without the cache, later processes only start more slowly.
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary, temporary.open("wb") as file:
            _Pickler(file).dump(function)
    # Later processes get the stored copy, so it is the one that Numba must compile.
    return _load(path) or function
