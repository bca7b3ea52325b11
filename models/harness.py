"""Seeded, resumable simulation studies, for each design's `replicate.py`:

    sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

    from models.harness import Run, main, study
    from models.summaries import accuracy, calibration, coverage_rows

    def posterior(rng, sampling, **options):
        simulated = bp.simulate("lrrk2", random_seed=rng, **options)
        fit = bp.KinCohort(simulated.data).sample(random_seed=rng, **sampling)
        return coverage_rows(fit, simulated.risk([50, 60, 70, 80]))

    @study("Calibration of the posterior", replicates=200)
    def bands(run: Run):
        small = run.simulate("100 families", posterior, sampling=run.sampling, families=100)
        yield "A paragraph, printed as it is."
        yield calibration(small)
        yield accuracy(small, by=["scenario", "group", "age"])

    if __name__ == "__main__":
        main()

`python models/<design>/replicate.py [study ...]` prints Markdown; `--help` lists the options.
Each finished data set is kept in models/.cache, so a run that is stopped goes on where it was, and
`--cached` reports on what is there so far. The cache notices a change in the scenario's options or
in its function's own source, but not elsewhere: after changing bayespen, use `--fresh`.

The tests run `--quick`, which should take a few seconds: two data sets a scenario, few draws and
no cache. Use `run.quick` to cut bootstraps and scenarios, and above all to sample only model
structures that the tests compile anyway.
"""

import argparse
import hashlib
import inspect
import json
import re
import sys
import time
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespen import FitWarning
from bayespen.inference.progress import progress_bar
from bayespen.inference.resampling import numbered_replicates
from models.summaries import markdown

CACHE = Path(__file__).parent / ".cache"

Report = Callable[["Run"], Iterator[str | pd.DataFrame]]
_STUDIES: dict[str, tuple[str, int, Report]] = {}


def study(title: str, *, replicates: int) -> Callable[[Report], Report]:
    """Register a generator of paragraphs and tables, under its function's name."""

    def register(report: Report) -> Report:
        _STUDIES[report.__name__] = title, replicates, report
        return report

    return register


@dataclass
class Run:
    """One study's settings, and a record of what it ran."""

    name: str
    replicates: int
    quick: bool = False
    seed: int = 0
    n_jobs: int | None = None
    cache: Path | None = None
    fresh: bool = False
    cached_only: bool = False
    # Scenarios without this in their name are reported from the cache, and not run.
    scenario: str = ""
    record: list[dict[str, Any]] = field(default_factory=list)

    @property
    def sampling(self) -> dict[str, Any]:
        """Keywords for `sample`: its defaults, on one core and quiet, or few draws if quick."""
        few = {"draws": 50, "tune": 100, "chains": 2} if self.quick else {}
        return {"cores": 1, "progressbar": False, "log_likelihood": False, **few}

    def simulate(
        self, scenario: str, function: Callable[..., Any], /, **options: Any
    ) -> pd.DataFrame:
        """Call `function(rng, **options)` for each data set, and join what it returns.

        It returns a DataFrame, a dict or a list of dicts, of numbers and text. The result has the
        further columns `scenario` and `replicate`. `FitWarning`s are silenced and counted. A data
        set that bayespen refuses is left out, and counted in the report.
        """
        path = self._path(scenario, function, options)
        chosen = self.scenario in scenario and not self.cached_only
        if path and self.fresh and chosen:
            path.unlink(missing_ok=True)
        done = {n: result for n, result in _read(path).items() if n < self.replicates}
        needed = [n for n in range(self.replicates) if n not in done] if chosen else []
        seed = np.random.SeedSequence([self.seed, zlib.crc32(f"{self.name}/{scenario}".encode())])
        work = partial(_one_data_set, function, options)
        results = numbered_replicates(work, needed, random_seed=seed, n_jobs=self.n_jobs)
        with progress_bar(f"{self.name}: {scenario}", self.replicates) as report, closing(results):
            for result in results:
                done[result["replicate"]] = result
                if path:
                    with path.open("a") as file:
                        # A line that an interruption left unfinished must not spoil this one.
                        file.write("\n" + json.dumps(result))
                report(len(done))
        return self._joined(scenario, [done[number] for number in sorted(done)])

    def _path(self, scenario: str, function: Any, options: dict[str, Any]) -> Path | None:
        if self.cache is None:
            return None
        while isinstance(function, partial):
            options = {"": function.args, **function.keywords, **options}
            function = function.func
        recipe = repr([scenario, self.seed, inspect.getsource(function), sorted(options.items())])
        # A function among the options prints its address, which differs from run to run.
        digest = hashlib.sha256(re.sub(r" at 0x\w+", "", recipe).encode()).hexdigest()[:12]
        self.cache.mkdir(parents=True, exist_ok=True)
        return self.cache / f"{self.name}-{digest}.jsonl"

    def _joined(self, scenario: str, results: list[dict[str, Any]]) -> pd.DataFrame:
        refusals = Counter(result["refusal"] for result in results if "refusal" in result)
        if results and refusals.total() == len(results):
            raise RuntimeError(
                f"Every data set of {scenario!r} was refused: {next(iter(refusals))}"
            )
        self.record.append(
            {
                "scenario": scenario,
                "data sets": len(results),
                "with a warning": sum(result["warned"] for result in results),
                "refused": refusals.total(),
                "CPU seconds": round(sum(result["seconds"] for result in results)),
                "commonest refusal": refusals.most_common(1)[0][0] if refusals else "",
            }
        )
        rows = [
            {"scenario": scenario, "replicate": result["replicate"], **row}
            for result in results
            for row in result["rows"]
        ]
        return pd.DataFrame(rows)


def _one_data_set(
    function: Callable[..., Any], options: dict[str, Any], number: int, rng: np.random.Generator
) -> dict[str, Any]:
    result: dict[str, Any] = {"replicate": number, "rows": []}
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        try:
            rows = function(rng, **options)
        except ValueError as error:
            result["refusal"] = str(error).splitlines()[0][:160]
        else:
            table = pd.DataFrame([rows] if isinstance(rows, dict) else rows)
            records = json.dumps(table.to_dict("records"), default=lambda value: value.item())
            result["rows"] = json.loads(records)
    for other in (item for item in caught if item.category is not FitWarning):
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    warned = any(item.category is FitWarning for item in caught)
    return result | {"warned": warned, "seconds": time.process_time() - began}


def _read(path: Path | None) -> dict[int, dict[str, Any]]:
    results = {}
    for line in path.read_text().splitlines() if path and path.exists() else []:
        try:
            result = json.loads(line)
        except json.JSONDecodeError:
            continue
        results[result["replicate"]] = result
    return results


def main() -> None:
    """Run the registered studies that the command line names, and print their reports."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(_STUDIES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="only check that the studies run")
    parser.add_argument("--replicates", type=int, help="data sets a scenario")
    parser.add_argument("--scenario", default="", help="run only those with this in their name")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, help="worker processes; -1 for every core")
    parser.add_argument("--dask", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    cache = parser.add_mutually_exclusive_group()
    cache.add_argument("--fresh", action="store_true", help="forget earlier results")
    cache.add_argument("--cached", action="store_true", help="report on earlier results alone")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(_STUDIES):
        parser.error(f"no such study: {', '.join(unknown)}. Choose from {', '.join(_STUDIES)}.")

    design = Path(sys.argv[0]).resolve().parent.name
    with ExitStack() as stack:
        if arguments.dask:
            import distributed
            import joblib

            stack.enter_context(distributed.Client(arguments.dask))
            stack.enter_context(joblib.parallel_config(backend="dask"))
        for name in arguments.studies or _STUDIES:
            title, replicates, report = _STUDIES[name]
            run = Run(
                name,
                arguments.replicates or (2 if arguments.quick else replicates),
                quick=arguments.quick,
                seed=arguments.seed,
                n_jobs=arguments.jobs,
                cache=None if arguments.quick else CACHE / design,
                fresh=arguments.fresh,
                cached_only=arguments.cached,
                scenario=arguments.scenario,
            )
            print(f"### {title}\n", flush=True)
            for part in report(run):
                print(part if isinstance(part, str) else markdown(part), end="\n\n", flush=True)
            if run.record:
                print(markdown(pd.DataFrame(run.record)), end="\n\n", flush=True)
