"""NUTS on a graph: by the compiled route, or by `pm.sample` if that fails."""

import numpy as np

from bayespen.errors import warn
from bayespen.inference.compat import pm
from bayespen.inference.draws import Chains, Settings, StartError, chains_of
from bayespen.inference.graph import Graph


def run_nuts(graph: Graph, settings: Settings) -> Chains:
    """Sample the graph's model."""
    try:
        from bayespen.inference.compiled.chains import run_chains

        return run_chains(graph, settings)
    except (StartError, MemoryError, Warning):
        raise
    except Exception as error:  # Another library's insides can change in any way.
        reason = f"{type(error).__name__}: {error}".splitlines()[0][:200]
    warn(
        f"The compiled sampler failed ({reason}), so pm.sample takes over. The posterior is the "
        "same, but takes longer. Check that PyTensor, Numba and nutpie have versions that bayespen "
        "supports."
    )
    trace = pm.sample(
        settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=settings.cores or 1,
        target_accept=settings.target_accept,
        random_seed=np.random.default_rng(settings.random_seed),
        progressbar=settings.progressbar,
        model=graph.model,
        nuts_sampler="pymc",
        # PyMC's jitter ignores the parameters' units.
        init="adapt_diag",
        compute_convergence_checks=False,
    )
    return chains_of(graph, trace, compiled=False)
