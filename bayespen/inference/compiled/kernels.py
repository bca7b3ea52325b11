"""Our own operations under PyTensor's Numba backend, and in its cache."""

import hashlib
import inspect
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, ModuleType
from typing import Any

import numpy as np


def calls_kernel(kernel: Any) -> Callable[[Any], Any]:
    """Decorate an Op whose outputs are `kernel(*inputs)`, for a kernel that Numba compiles."""

    def register(op_class: Any) -> Any:
        # The caches hold the kernel's machine code, so their keys must follow its source.
        op_class.kernel_key = hashlib.sha256(repr([*_sources(kernel, set())]).encode()).hexdigest()
        with suppress(ImportError):  # The Op then runs through its `perform`.
            from pytensor.link.numba.dispatch import basic

            @basic.register_funcify_and_cache_key(op_class)
            def for_numba(op: Any, node: Any, **_: Any) -> tuple[Any, str]:
                # PyTensor writes this function's name into the code that it generates.
                def call_kernel(*inputs: Any) -> Any:
                    return kernel(*inputs)

                return basic.numba_njit(call_kernel), op_class.kernel_key

        return op_class

    return register


def _sources(kernel: Any, visited: set[Any]) -> Iterator[Any]:
    """The kernel's text, and every kernel and constant that it reads, in whatever module."""
    visited.add(kernel)
    yield inspect.getsource(kernel.py_func), kernel.targetoptions.get("fastmath")
    names, scope = list(_names(kernel.py_func.__code__)), kernel.py_func.__globals__
    modules = [scope[name] for name in names if isinstance(scope.get(name), ModuleType)]
    for value in (space.get(name) for space in (scope, *map(vars, modules)) for name in names):
        if hasattr(value, "py_func") and value not in visited:
            yield from _sources(value, visited)
        elif isinstance(value, int | float | tuple | np.generic | np.ndarray):
            yield pickle.dumps(value)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def calls_python(op_class: Any) -> Any:
    """Decorate an Op that is meant to run in Python, so that PyTensor does not warn of it."""
    with suppress(ImportError):
        from pytensor.link.numba.dispatch import basic

        @basic.numba_funcify.register(op_class)
        def for_numba(op: Any, node: Any, **_: Any) -> Any:
            with warnings.catch_warnings(action="ignore"):
                return basic.generate_fallback_impl(op, node)

    return op_class
