"""Rewritten PyTensor functions, kept on disk beside PyTensor's own cache.

PyTensor's rewriting orders some steps by memory address. The same model would so come out
slightly different in each process, and miss Numba's cache, at the cost of a whole compilation.
"""

import hashlib
import inspect
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import pytensor
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.type_other import NoneConst

from bayespen.inference import compat
from bayespen.results.atomic import replacing

_IN_PROCESS: dict[str, Any] = {}
# Pickling follows a graph's edges by recursion.
_RECURSION_LIMIT = 20_000


def fingerprint(outputs: list[Any], inputs: list[Any], builders: list[Any]) -> str:
    """A name that two graphs share exactly when they differ in their inputs' values alone.

    `builders` are the functions that turn the graph into a function.
    """
    labels: dict[Any, Any] = {item: index for index, item in enumerate(inputs)}

    def label(variable: Any) -> Any:
        if variable not in labels and isinstance(variable, Constant):
            content = np.asarray(variable.data)
            return variable.type, variable.data if content.dtype == object else content.tobytes()
        return labels[variable]

    steps: list[Any] = [item.type for item in inputs]
    modules = set()
    for node in toposort(outputs):
        op = node.op
        modules.add(inspect.getmodule(type(op)))
        properties = [str(getattr(op, name)) for name in getattr(op, "__props__", ())]
        inner = hasattr(op, "fgraph") or hasattr(getattr(op, "scalar_op", None), "fgraph")
        body = pytensor.dprint(node, depth=1, file="str") if inner else ""
        steps.append((type(op), str(op), properties, body, *map(label, node.inputs)))
        for output in node.outputs:
            labels[output] = len(labels)
    steps += [*map(label, outputs), *map(version, ("pytensor", "pymc")), sys.version]
    # Our own operations bring their gradients, which may change without a new version.
    ours = [m for m in modules if m is not None and m.__name__.startswith("bayespen")]
    steps += sorted(map(inspect.getsource, [*builders, *ours]))
    return hashlib.sha256(re.sub(r" at 0x\w+", "", repr(steps)).encode()).hexdigest()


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
