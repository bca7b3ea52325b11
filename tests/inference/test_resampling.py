import io
import os
import sys

import joblib
import numpy as np
import pytest

from bayespen.inference import progress
from bayespen.inference.resampling import numbered_replicates, replicate, resampling_weights


def draws(count, **options):
    return replicate(lambda rng: rng.random(), count, **{"random_seed": 7, **options})


def test_each_replicate_has_the_generator_that_numpy_would_spawn():
    assert draws(30) == [child.random() for child in np.random.default_rng(7).spawn(30)]


def test_a_replicate_depends_only_on_the_seed_and_its_number():
    late = numbered_replicates(lambda number, rng: rng.random(), [9, 4], random_seed=7)
    assert list(late) == [draws(10)[9], draws(5)[4]]
    assert draws(3, random_seed=8) != draws(3)
    assert draws(3, random_seed=None) != draws(3, random_seed=None)


def test_a_generator_seeds_a_fresh_stream_at_each_use():
    rng = np.random.default_rng(1)
    first, second = draws(3, random_seed=rng), draws(3, random_seed=rng)
    assert first != second
    assert first == draws(3, random_seed=np.random.default_rng(1))


def test_worker_processes_give_the_same_numbers():
    results = replicate(lambda rng: (os.getpid(), rng.random()), 901, random_seed=7, n_jobs=2)
    assert os.getpid() not in {pid for pid, _ in results}
    assert [value for _, value in results] == draws(901)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_cluster_gives_the_same_numbers_although_a_worker_dies(tmp_path):
    distributed = pytest.importorskip("distributed")
    data = np.arange(50_000.0)
    fatal, grave = draws(400)[150], tmp_path / "died"

    def statistic(rng):
        value = rng.random()
        if value == fatal and not grave.exists():
            grave.write_text(str(os.getpid()))
            os._exit(1)
        return value * data.sum()

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **local
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        results = replicate(statistic, 400, random_seed=7)
    assert int(grave.read_text()) != os.getpid()
    assert results == [value * data.sum() for value in draws(400)]


def test_an_interrupt_ends_the_job_at_once():
    calls = []

    def interrupted(rng):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        replicate(interrupted, 10**6, random_seed=1)
    assert len(calls) == 5


@pytest.mark.parametrize(
    ("options", "named"),
    [({"n_jobs": 0}, "n_jobs"), ({"random_seed": -1}, "random_seed"), ({"count": 1.5}, "number")],
)
def test_bad_options_are_named(options, named):
    with pytest.raises(ValueError, match=named):
        draws(**{"count": 3, **options})


@pytest.mark.parametrize("scheme", ["resample", "exponential"])
def test_weights_keep_each_stratum_and_give_the_variance_of_a_mean(scheme):
    strata = np.arange(200) % 5 == 0
    weights = np.array(
        replicate(lambda rng: resampling_weights(rng, 200, scheme, strata), 2000, random_seed=3)
    )
    np.testing.assert_allclose(weights[:, strata].sum(axis=1), 40)
    np.testing.assert_allclose(weights[:, ~strata].sum(axis=1), 160)
    values = np.random.default_rng(0).normal(size=160)
    means = weights[:, ~strata] @ values / 160
    assert means.std() == pytest.approx(values.std() / np.sqrt(160), rel=0.06)
    assert (weights == 0).mean() == pytest.approx(np.exp(-1) * (scheme == "resample"), abs=0.01)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "quiet_seconds", "enabled", "shown"),
    [
        (Terminal, 0, True, True),
        (Terminal, 600, True, False),
        (Terminal, 0, False, False),
        (io.StringIO, 0, True, False),
    ],
)
def test_the_bar_shows_only_for_long_jobs_in_a_terminal(
    monkeypatch, stream, quiet_seconds, enabled, shown
):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet_seconds)
    draws(3, progressbar=enabled, description="[red]Bootstrap")
    assert ("[red]Bootstrap" in sys.stderr.getvalue()) == shown
