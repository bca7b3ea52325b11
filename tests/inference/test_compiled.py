"""The fast route: its fence, its fallback, and the key of its cache."""

import importlib.util
import re
import sys
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.op import Op
from scipy.special import digamma, polygamma

import bayespen as bp
from bayespen.inference.compiled import chains
from bayespen.inference.compiled.cache import fingerprint
from bayespen.inference.compiled.kernels import calls_kernel
from tests.inference.exponential import QUIET, Exponential


def test_other_libraries_insides_are_used_in_one_folder():
    package = Path(bp.__file__).parent
    private = re.compile(r"^\s*(from|import) (ctypes|nutpie|numba\.core|pytensor\.link)", re.M)
    users = {
        path.parent for path in package.rglob("*.py") if private.search(path.read_text("utf8"))
    }
    assert users == {package / "inference" / "compiled"}


@pytest.mark.parametrize("failure", ["import", "compilation"])
def test_pm_sample_takes_over_when_the_fast_route_fails(failure, monkeypatch):
    if failure == "import":
        monkeypatch.setitem(sys.modules, chains.__name__, None)
    else:
        monkeypatch.setattr(chains, "compile_graph", lambda *_, **__: {}["moved"])
    model = Exponential.simulate(60)
    with pytest.warns(bp.FitWarning, match="compiled sampler failed.*pm.sample"):
        fit = model.sample(chains=2, **QUIET)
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


def with_an_inner_constant(x, number):
    inner, weights = x.type(), np.ones(5000)
    weights[2500] = number
    return [OpFromGraph([inner], [(inner * weights).sum()])(x)]


def holding_a_spline(x, number):
    from pymc.distributions.dist_math import SplineWrapper
    from scipy.interpolate import InterpolatedUnivariateSpline

    return [SplineWrapper(InterpolatedUnivariateSpline([0, 1, 2], [0, number, 0], k=1))(x)]


@pytest.mark.parametrize(("build", "shared"), [(holding_a_spline, 0), (with_an_inner_constant, 1)])
def test_the_key_sees_what_an_operation_holds(build, shared):
    def key(number):
        x = pt.dscalar()
        return fingerprint(build(x, number), [x], [])

    assert key(2.0) != key(3.0)
    assert (key(2.0) == key(2.0)) == shared


def test_a_users_own_operation_is_never_taken_from_the_cache():
    class Theirs(Op):
        itypes = otypes = (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = inputs[0]

    x = pt.dscalar()
    assert len({fingerprint([Theirs()(x)], [x], []) for _ in range(2)}) == 2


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
        members = {"__module__": "bayespen.errors", "itypes": [pt.dscalar], "otypes": [pt.dscalar]}
        op = calls_kernel(outer.kernel)(type("Ours", (Op,), members | {"perform": None}))
        x = pt.dscalar()
        return fingerprint([op()(x)], [x], [])

    assert key(1, "+") == key(1, "+")
    assert len({key(1, "+"), key(2, "+"), key(1, "-")}) == 3
