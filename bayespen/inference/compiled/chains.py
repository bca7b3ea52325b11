"""NUTS through nutpie, on the compiled form of the model that `to_pymc` returns."""

import ctypes
import inspect
import os
import threading
import time
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from threadpoolctl import threadpool_limits

from bayespen.arrays import Floats
from bayespen.collector import uncollected
from bayespen.errors import working
from bayespen.inference.compiled.function import Compiled, Density, compile_graph
from bayespen.inference.draws import Chains, Settings, StartError, draw_coords
from bayespen.inference.graph import Graph
from bayespen.inference.optimize import Axes, approach_peak

# Below this many seconds a gradient, threads lose more waiting for the GIL than they gain.
_THREADED_GRADIENT = 60e-6
_JITTER = 0.5
_NEGLIGIBLE_PEAK = 15.0

# nutpie's names for the statistics that ArviZ reads, and ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


class _ThreadState(threading.local):
    """Keeps Python's state for one of nutpie's threads alive from one gradient to the next.

    Python otherwise builds and frees it around every call, which can cost as much as the gradient.
    """

    token: int | None = None

    def keep(self) -> None:
        if self.token is None:
            self.token = ctypes.pythonapi.PyGILState_Ensure()

    def let_go(self) -> None:
        if self.token is not None:
            ctypes.pythonapi.PyGILState_Release(self.token)
            self.token = None


def run_chains(graph: Graph, settings: Settings) -> Chains:
    """Compile the graph's model, or find it compiled, and sample it."""
    compiled = compile_graph(graph)
    size = len(compiled.start)
    generator = np.random.default_rng(settings.random_seed)
    axes, spread = Axes(), compiled.units / 2
    with threadpool_limits(1), working("Finding the chains' starting points"):
        peaks = _peaks(compiled, generator)
        if graph.many_rows:
            highest = max(peaks, key=lambda peak: compiled.density(peak)[0])
            axes = Axes.at_peak(compiled.density, highest, np.minimum(compiled.units, 1))
            whitened, spread = axes.along(compiled.density), np.ones(size)
            peaks = [approach_peak(whitened, axes.position(peak)).point for peak in peaks]

    def initial_point(seed: int) -> Floats:
        rng = np.random.default_rng(seed)
        return _jittered(peaks[rng.integers(len(peaks))], spread, rng)

    thread = _ThreadState()

    def new_density() -> Density:
        evaluate = axes.along(compiled.new_density())

        def density(point: Floats) -> tuple[float, Floats]:
            thread.keep()
            return evaluate(point)

        return density

    def record(point: Floats) -> dict[str, Floats]:
        thread.let_go()
        return {"point": np.array(point)}

    model = from_pyfunc(
        size,
        new_density,
        lambda *seeds: record,
        [np.dtype("float64")],
        [(size,)],
        ["point"],
        make_initial_point_fn=initial_point,
    )
    # BLAS threads only get in the chains' way on vectors this short.
    with threadpool_limits(1), working(""):
        sampler = nutpie.sample(
            model,
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=settings.cores or _useful_cores(compiled, settings.chains),
            seed=int(generator.integers(2**63)),
            target_accept=settings.target_accept,
            progress_bar=settings.progressbar,
            save_warmup=False,
            # In blocking mode nutpie answers Ctrl-C by returning a short trace that looks complete.
            blocking=False,
            **_mass_matrix_options(graph.low_rank and not graph.many_rows),
        )
        try:
            # Where Dask is installed xarray imports it here, which is quicker without collection.
            with uncollected():
                trace = sampler.wait()
        except KeyboardInterrupt:
            sampler.cancel()
            raise
    points = np.ascontiguousarray(trace["posterior"]["point"].to_numpy()).reshape(-1, size)
    points = axes.point(points)
    statistics = {
        theirs: (("chain", "draw"), trace["sample_stats"][ours].to_numpy())
        for ours, theirs in _STATISTICS.items()
    }
    return Chains(
        compiled.variables(points),
        xr.Dataset(statistics, coords=draw_coords(settings.chains, settings.draws)),
        lambda part: compiled.rows(points[part]),
        settings.target_accept,
    )


def _mass_matrix_options(low_rank: bool) -> dict[str, Any]:
    """The keywords that choose nutpie's mass matrix."""
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank" if low_rank else "diag"}
    return {"low_rank_modified_mass_matrix": low_rank}


def _jittered(point: Floats, units: Floats, rng: np.random.Generator) -> Floats:
    return point + rng.uniform(-_JITTER, _JITTER, len(point)) * np.minimum(units, 1)


def _peaks(compiled: Compiled, rng: np.random.Generator) -> list[Floats]:
    """Where the chains start: uphill from scattered points, leaving out peaks of no weight.

    A mixture often has a mirror peak far below the true one, which a chain never leaves. Peaks
    of comparable height are all kept, so that R-hat can show them.
    """
    starts = [compiled.start, *(_jittered(compiled.start, compiled.units, rng) for _ in range(3))]
    found = [approach_peak(compiled.density, start) for start in starts]
    best = max(peak.value for peak in found)
    if not np.isfinite(best):
        raise StartError("The priors rule out the starting values. Choose wider priors.")
    return [peak.point for peak in found if peak.value > best - _NEGLIGIBLE_PEAK]


def _useful_cores(compiled: Compiled, chains: int) -> int:
    timings = []
    for _ in range(5):
        began = time.perf_counter()
        compiled.density(compiled.start)
        timings.append(time.perf_counter() - began)
    return min(chains, os.cpu_count() or 1) if min(timings) > _THREADED_GRADIENT else 1
