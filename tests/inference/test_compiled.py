"""The fast route: its fence, its fallback, and our kernels' key in Numba's cache."""

import ast
import importlib.util
import re
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op
from scipy.special import digamma, polygamma

import bayespen as bp
from bayespen.inference.compiled import chains, translate
from bayespen.inference.compiled.kernels import calls_kernel
from tests.inference.exponential import QUIET, Exponential


def insides_imported(path):
    """What a file takes from other libraries that they do not promise to keep."""
    unstable = ("ctypes", "llvmlite", "nutpie", "numba.core", "numba.extending", "pytensor.link")
    names = []
    for node in ast.walk(ast.parse(path.read_text("utf8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names += [module + alias.name for alias in node.names]
    private = [name for name in names if re.search(r"\._(?!_)", name)]
    foreign = [name for name in private if not name.startswith("bayespen")]
    return foreign + [name for name in names if name.startswith(unstable)]


def test_other_libraries_insides_are_used_in_few_places():
    package = Path(bp.__file__).parent
    users = {
        path.relative_to(package).as_posix(): found
        for path in package.rglob("*.py")
        if (found := insides_imported(path))
    }
    elsewhere = {name for name in users if not name.startswith("inference/compiled/")}
    assert elsewhere <= {"inference/compat.py", "jit.py", "genetics/sweeps.py"}
    assert "pymc.distributions.transforms._default_transform" in users["inference/compat.py"]


@pytest.mark.parametrize("failure", ["import", "compilation", "translation"])
def test_pm_sample_takes_over_when_the_fast_route_fails(failure, monkeypatch):
    if failure == "import":
        monkeypatch.setitem(sys.modules, chains.__name__, None)
    elif failure == "compilation":
        monkeypatch.setattr(chains, "compile_graph", lambda *_, **__: {}["moved"])
    else:
        monkeypatch.setitem(translate._NATIVE, "Mul", translate._NATIVE["Add"])
    model = Exponential.simulate(60)
    with pytest.warns(bp.FitWarning, match="compiled sampler failed.*pm.sample"):
        fit = model.sample(chains=2, priors={"log_rate": pm.Normal.dist(1, 100)}, **QUIET)
    onsets, log_rate = model.affected.sum(), fit.summary().loc["log_rate"]
    assert log_rate["estimate"] == pytest.approx(
        digamma(onsets) - np.log(model.age.sum()), abs=0.02
    )
    assert log_rate["se"] == pytest.approx(np.sqrt(polygamma(1, onsets)), rel=0.1)
    assert "pm.sample takes over" in fit.notes[0]
    drawn = float(fit.idata["posterior"]["log_rate"][1, 5])
    scores = model.affected * drawn - model.age * np.exp(drawn)
    np.testing.assert_allclose(fit.idata["log_likelihood"]["onsets"][1, 5], scores)


def test_ctrl_c_is_no_failure_of_the_fast_route(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(chains, "compile_graph", interrupt)
    with pytest.raises(KeyboardInterrupt):
        Exponential.simulate().sample(**QUIET)


def test_the_key_follows_what_a_kernel_calls_in_other_files(tmp_path, monkeypatch):
    def load(name, text):
        path = tmp_path / f"{len([*tmp_path.iterdir()])}.py"
        path.write_text(f"from numba import njit\n{text}\n")
        spec = importlib.util.spec_from_file_location(name, path)
        monkeypatch.setitem(sys.modules, name, importlib.util.module_from_spec(spec))
        spec.loader.exec_module(sys.modules[name])
        return sys.modules[name]

    def key(step, sign):
        load("inner", f"STEP = {step}\n@njit\ndef helper(x):\n    return x {sign} STEP")
        outer = load("outer", "import inner\n@njit\ndef kernel(x):\n    return inner.helper(x)")
        members = {"itypes": [pt.dscalar], "otypes": [pt.dscalar]}
        op = calls_kernel(outer.kernel)(type("Ours", (Op,), members | {"perform": None}))
        return op.kernel_key

    assert key(1, "+") == key(1, "+")
    assert len({key(1, "+"), key(2, "+"), key(1, "-")}) == 3
