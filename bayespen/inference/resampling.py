"""Seeded repetition, for bootstraps, permutation tests and simulation studies."""

import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager, closing
from functools import lru_cache, partial
from typing import Any, Literal, TypeVar

import numpy as np

from bayespen.arrays import Floats, Ints
from bayespen.errors import check_choice, check_count
from bayespen.inference.progress import progress_bar

Result = TypeVar("Result")
Seed = int | np.random.Generator | np.random.SeedSequence | None

# Enough batches for a smooth bar and an even load. joblib groups them again if they are quick.
_BATCHES, _LARGEST_BATCH = 200, 25


def replicate(
    function: Callable[[np.random.Generator], Result],
    count: int,
    *,
    random_seed: Seed,
    n_jobs: int | None = None,
    progressbar: bool = True,
    description: str = "Resampling",
) -> list[Result]:
    """Call `function(rng)` `count` times, each time with a generator of its own.

    Replicate i depends on the seed and on i alone, so neither the workers nor `count` change it.
    `n_jobs` is joblib's: None is one process unless a `joblib.parallel_config` block, such as one
    with `backend="dask"`, says otherwise, and -1 is every core. A warning raised in another
    process never reaches the user, so `function` should return what there is to warn about.

    Examples
    --------
    >>> means = replicate(lambda rng: rng.normal(size=50).mean(), 200, random_seed=1)
    >>> len(means), round(float(np.std(means)), 1)
    (200, 0.1)
    """
    check_count("the number of replicates", count)
    results = numbered_replicates(
        lambda _, rng: function(rng), range(count), random_seed=random_seed, n_jobs=n_jobs
    )
    done: list[Result] = []
    with progress_bar(description, count, progressbar) as report, closing(results):
        for result in results:
            done.append(result)
            report(len(done))
    return done


def numbered_replicates(
    function: Callable[[int, np.random.Generator], Result],
    numbers: Sequence[int],
    *,
    random_seed: Seed,
    n_jobs: int | None = None,
) -> Generator[Result, None, None]:
    """Yield `function(i, rng)` for each i in `numbers`, with the generator of replicate i."""
    import joblib

    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    root = _seed_sequence(random_seed)
    with _one_blas_thread():
        # Only Parallel knows the default of a surrounding parallel_config block.
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
        if parallel.n_jobs == 1 or len(numbers) < 2:
            for number in numbers:
                yield function(number, _generator(root, number))
            return
        # Dask scatters large arguments, and loses them with the worker that holds them. What is
        # bound into the callable travels with each task, which can then be run again elsewhere.
        run = joblib.delayed(partial(_run_batch, function, root))
        batches = max(_BATCHES, 4 * joblib.effective_n_jobs(parallel.n_jobs))
        size = min(max(len(numbers) // batches, 1), _LARGEST_BATCH)
        starts = range(0, len(numbers), size)
        for batch in parallel(run(tuple(numbers[start : start + size])) for start in starts):
            yield from batch


def resampling_weights(
    rng: np.random.Generator,
    count: int,
    scheme: Literal["resample", "exponential"] = "resample",
    strata: Ints | None = None,
) -> Floats:
    """One bootstrap replicate's weights for `count` units (families or people), with mean 1.

    "resample" counts how often each unit is drawn with replacement. "exponential" gives each
    unit an Exponential(1) weight (Lee 2017, section 4), so that none is ever left out. Given a
    label for each unit in `strata`, such as case or control, every stratum keeps its total.

    Examples
    --------
    >>> weights = resampling_weights(np.random.default_rng(1), 5, strata=np.array([0, 0, 1, 1, 1]))
    >>> float(weights[:2].sum()), float(weights[2:].sum())
    (2.0, 3.0)
    """
    check_choice("the bootstrap scheme", scheme, ("resample", "exponential"))
    if strata is not None:
        strata = np.asarray(strata)
        if strata.shape != (count,):
            raise ValueError(f"strata must label each of the {count} units, not {strata.shape}.")
        weights = np.empty(count)
        for label in np.unique(strata):
            members = np.flatnonzero(strata == label)
            weights[members] = resampling_weights(rng, len(members), scheme)
        return weights
    if scheme == "resample":
        return np.bincount(rng.integers(count, size=count), minlength=count).astype(float)
    weights = rng.standard_exponential(count)
    return weights * (count / weights.sum())


def _seed_sequence(random_seed: Seed) -> np.random.SeedSequence:
    if isinstance(random_seed, np.random.SeedSequence):
        return random_seed
    if isinstance(random_seed, np.random.Generator):
        return np.random.SeedSequence(random_seed.integers(2**32, size=4).tolist())
    if random_seed is not None:
        check_count("random_seed", random_seed)
    return np.random.SeedSequence(random_seed)


def _generator(root: np.random.SeedSequence, number: int) -> np.random.Generator:
    """The generator that `root.spawn` would give child `number`, without the ones before it."""
    child = np.random.SeedSequence(root.entropy, spawn_key=(*root.spawn_key, number))
    return np.random.Generator(np.random.PCG64(child))


def _one_blas_thread() -> AbstractContextManager[Any]:
    """Threaded BLAS sums in an order that depends on the cores, and is slow on small matrices."""
    return _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas")


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> Any:
    """Finding the libraries takes milliseconds, and only an import can bring another."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _run_batch(
    function: Callable[[int, np.random.Generator], Result],
    root: np.random.SeedSequence,
    numbers: Sequence[int],
) -> list[Result]:
    with _one_blas_thread():
        return [function(number, _generator(root, number)) for number in numbers]
