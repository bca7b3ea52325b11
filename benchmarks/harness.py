"""What a benchmark is written with. `python benchmarks/run.py` runs them all.

Every other module in this folder is a job file, and needs no registering. A job is a generator of
table rows. Each job runs in a fresh process, with one BLAS thread. Ratios are of CPU time.

    import bayespen as bp
    from benchmarks.harness import DATA, faster, job, measure, measure_r, scaling, within

    @job
    def point_estimate():
        data = bp.read_table(DATA / "kin_cohort.csv")
        build = measure(lambda: bp.KinCohort(data), repeat=5)
        fit = measure(lambda: build.value.fit_reference(bootstrap=0), repeat=20)
        peer = measure_r("fit(data)", setup="data <- read.csv(...)", packages=["GSSE"])
        yield faster("Kin-cohort point estimate", fit, "GSSE", peer, target=50, build=build)

    @job
    def growth():
        def prepare(rows):
            model = bp.KinCohort(simulated(rows))
            return lambda: model.fit_reference(bootstrap=0)

        yield scaling("Kin-cohort, continuous ages", prepare)

A timing can be scaled, for a cost per replicate or an extrapolation: `fit / 1000`, `peer * 50`.
Say so in the row's `note`. A peer that is not installed gives None, and its row says so. Raise
`Skip` where a job cannot run at all.
"""

import gc
import json
import math
import os
import resource
import shutil
import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "tests" / "data"
COLUMNS = (
    *("Job", "CPU", "Wall", "Peak memory", "Building", "Against", "Its CPU"),
    *("Measured", "Target", "Verdict", "Note"),
)

Row = dict[str, str]
Job = Callable[[], Iterator[Row]]
JOBS: dict[str, Job] = {}

_RESULT = "bayespen-timing:"


class Skip(Exception):
    """The job cannot run here, for the reason given."""


@dataclass(frozen=True)
class Timing:
    """CPU and wall seconds, the process's peak resident megabytes, and what the code gave."""

    cpu: float
    wall: float
    megabytes: float
    value: Any = None

    def __mul__(self, factor: float) -> "Timing":
        return replace(self, cpu=self.cpu * factor, wall=self.wall * factor)

    def __truediv__(self, count: float) -> "Timing":
        return self * (1 / count)

    def __add__(self, other: "Timing") -> "Timing":
        peak = max(self.megabytes, other.megabytes)
        return Timing(self.cpu + other.cpu, self.wall + other.wall, peak, other.value)


def job(function: Job) -> Job:
    """Register a job under the name `<file>.<function>`."""
    JOBS[f"{function.__module__.rpartition('.')[2]}.{function.__name__}"] = function
    return function


def public_file(name: str) -> Path:
    """A published data set, from the folder that BAYESPEN_PUBLIC_DATA names."""
    path = Path(os.environ.get("BAYESPEN_PUBLIC_DATA", "")) / name
    if not path.is_file():
        raise Skip(f"BAYESPEN_PUBLIC_DATA does not name a folder with {name}")
    return path


def measure(function: Callable[[], Any], repeat: int = 1) -> Timing:
    """Time a call here. With `repeat` above 1, take the median, after a call that warms up.

    CPU time covers all threads, but not worker processes that are still alive: use `n_jobs=1`.
    """
    if repeat > 1:
        function()
    gc.collect()
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # Linux then counts the peak afresh.
    cpu, wall, value = [], [], None
    for _ in range(repeat):
        del value
        began = _cpu_seconds(), time.perf_counter()
        value = function()
        cpu.append(_cpu_seconds() - began[0])
        wall.append(time.perf_counter() - began[1])
    return Timing(statistics.median(cpu), statistics.median(wall), _peak_megabytes(), value)


def measure_python(code: str, setup: str = "", env: Mapping[str, str] | None = None) -> Timing:
    """Time `code` in a new Python process, after `setup`. It may set `value`, to anything JSON."""
    program = f"""
import json
from benchmarks.harness import measure
scope = {{"__name__": "__main__", "value": None}}
exec({setup!r}, scope)
timing = measure(lambda: exec({code!r}, scope))
print("\\n{_RESULT}", json.dumps([timing.cpu, timing.wall, timing.megabytes, scope["value"]]))
"""
    return Timing(*json.loads(_result_of([sys.executable, "-c", program], env)))


def measure_r(
    code: str,
    setup: str = "",
    *,
    packages: Sequence[str] = (),
    source: str | None = None,
    repeat: int = 1,
) -> Timing | None:
    """Time R `code`, after `setup`, or give None if R, a package or the source file is absent.

    `source` is the environment variable that names an R file to read first. `repeat` takes the
    median, after a call that warms up. `code` may set `value` to a vector of numbers.
    """
    if shutil.which("Rscript") is None or (source and not os.environ.get(source)):
        return None
    wanted = ", ".join(map(json.dumps, packages))
    program = f"""
for (name in c({wanted})) {{
  if (!suppressWarnings(suppressMessages(require(name, character.only = TRUE)))) {{
    cat("\\n{_RESULT}\\n")
    quit()
  }}
}}
{f'source(Sys.getenv("{source}"))' if source else ""}
value <- numeric()
{setup}
.timed <- quote({{
{code}
}})
if ({repeat} > 1) invisible(eval(.timed, globalenv()))
.times <- sapply(seq_len({repeat}), function(i) system.time(eval(.timed, globalenv())))
.status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
.peak <- as.numeric(gsub("[^0-9]", "", grep("VmHWM", .status, value = TRUE))) / 1024
.cpu <- colSums(.times[-3, , drop = FALSE], na.rm = TRUE)
cat("\\n{_RESULT}", sprintf("%.17g", c(median(.cpu), median(.times[3, ]), .peak, value)), "\\n")
"""
    words = _result_of(["Rscript", "-"], None, program).split()
    numbers = [math.nan if word == "NA" else float(word) for word in words]
    return Timing(numbers[0], numbers[1], numbers[2], numbers[3:]) if numbers else None


def faster(
    name: str,
    fit: Timing,
    against: str,
    peer: Timing | None,
    *,
    target: float | None = None,
    build: Timing | None = None,
    note: str = "",
) -> Row:
    """A row for the target that `fit` is `target` times as fast as `peer`."""
    row = _row(name, fit, build, note) | {"Against": against}
    row["Target"] = "" if target is None else f"{target:,g}×"
    if peer is None:
        return row | {"Verdict": "peer not installed"}
    ratio = peer.cpu / fit.cpu
    row |= {"Its CPU": seconds(peer.cpu), "Measured": f"{ratio:,.{0 if ratio >= 100 else 2}f}×"}
    return row if target is None else row | _verdict(ratio >= target)


def within(
    name: str,
    fit: Timing,
    *,
    cpu_seconds: float | None = None,
    megabytes: float | None = None,
    build: Timing | None = None,
    note: str = "",
) -> Row:
    """A row for limits on CPU time and on peak memory. Without limits it only reports."""
    limits = {}
    if cpu_seconds is not None:
        limits[f"{cpu_seconds:g} s"] = fit.cpu <= cpu_seconds
    if megabytes is not None:
        limits[f"{megabytes:,g} MB"] = fit.megabytes <= megabytes
    row = _row(name, fit, build, note)
    return row | {"Target": ", ".join(limits)} | _verdict(all(limits.values())) if limits else row


def scaling(
    name: str,
    prepare: Callable[[int], Callable[[], Any]],
    sizes: tuple[int, int] = (100_000, 1_000_000),
    *,
    repeat: int = 3,
    note: str = "",
) -> Row:
    """A row for the target that time and memory grow no faster than n log n between two sizes.

    `prepare(n)` is not timed, and returns the call that is. Memory is the peak that the call
    allocates, from a run of its own, so the interpreter's fixed share cannot hide the growth.
    """
    timings, allocated = [], []
    for size in sizes:
        call = prepare(size)
        timings.append(replace(measure(call, repeat), value=None))
        tracemalloc.start()
        call()
        allocated.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        del call
    small, large = sizes
    allowed = large * math.log(large) / (small * math.log(small))
    slower, larger = timings[1].cpu / timings[0].cpu, allocated[1] / max(allocated[0], 1)
    return _row(f"{name}, n = {large:,}", timings[1], None, note) | {
        "Against": f"n = {small:,}",
        "Its CPU": seconds(timings[0].cpu),
        "Measured": f"time {slower:.1f}×, memory {larger:.1f}×",
        "Target": f"at most {allowed:.1f}×",
        **_verdict(max(slower, larger) <= allowed),
    }


def seconds(value: float) -> str:
    """A duration, to three digits."""
    if value < 0.9995:
        return f"{1000 * value:.3g} ms"
    return f"{value:.3g} s" if value < 999.5 else f"{value / 60:,.0f} min"


def _row(name: str, fit: Timing, build: Timing | None, note: str) -> Row:
    return {
        "Job": name,
        "CPU": seconds(fit.cpu),
        "Wall": seconds(fit.wall),
        "Peak memory": f"{fit.megabytes:,.0f} MB",
        "Building": seconds(build.cpu) if build else "",
        "Note": note,
    }


def _verdict(met: bool) -> Row:
    return {"Verdict": "met" if met else "**missed**"}


def _cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def _peak_megabytes() -> float:
    with suppress(OSError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # macOS counts bytes.


def _result_of(command: list[str], env: Mapping[str, str] | None, program: str = "") -> str:
    environment = {**os.environ, **(env or {})}
    done = subprocess.run(
        command, input=program, env=environment, cwd=ROOT, capture_output=True, text=True
    )
    if done.returncode or _RESULT not in done.stdout:
        raise RuntimeError(f"{Path(command[0]).name} failed:\n{done.stderr[-3000:]}")
    return done.stdout.rpartition(_RESULT)[2].partition("\n")[0]
