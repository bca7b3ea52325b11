"""Run the benchmarks, each job in a fresh process, and print a Markdown table.

A missed target is a result. The exit status is not zero only if a job fails.
"""

import argparse
import importlib
import importlib.metadata
import json
import os
import platform
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.harness import COLUMNS, JOBS, Row, Skip

_ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help="job files, or file.job; by default all")
    parser.add_argument("--list", action="store_true", help="name the jobs, and run none")
    parser.add_argument("--rows-to", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()

    files = {path.stem for path in Path(__file__).parent.glob("[!_]*.py")} - {"harness", "run"}
    asked = set(arguments.jobs) or files
    for file in sorted(files & {name.partition(".")[0] for name in asked}):
        importlib.import_module(f"benchmarks.{file}")
    if unknown := asked - files - set(JOBS):
        parser.error(f"no such job: {', '.join(sorted(unknown))}. See --list.")
    names = [name for name in JOBS if name in asked or name.partition(".")[0] in asked]
    if arguments.list:
        print(*names, sep="\n")
        return 0
    if arguments.rows_to:
        arguments.rows_to.write_text(json.dumps(_rows_here(names[0])))
        return 0

    print(_machine(), "", _line(COLUMNS), _line(("---",) * len(COLUMNS)), sep="\n", flush=True)
    failed = False
    for name in names:
        for row in _rows_in_a_fresh_process(name):
            print(_line(tuple(row.get(column, "") for column in COLUMNS)), flush=True)
            failed |= row.get("Verdict") == "**failed**"
    return int(failed)


def _rows_here(name: str) -> list[Row]:
    from bayespen import FitWarning

    warnings.simplefilter("ignore", FitWarning)
    rows: list[Row] = []
    try:
        rows.extend(JOBS[name]())
    except Skip as reason:
        rows.append({"Job": name, "Verdict": "skipped", "Note": str(reason)})
    return rows


def _rows_in_a_fresh_process(name: str) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        rows = Path(folder) / "rows.json"
        command = [sys.executable, __file__, name, "--rows-to", str(rows)]
        # What a job prints must not land in the table.
        done = subprocess.run(command, env=os.environ | _ONE_THREAD, stdout=sys.stderr)
        if done.returncode:
            return [{"Job": name, "Verdict": "**failed**"}]
        return json.loads(rows.read_text())


def _machine() -> str:
    versions = (f"{name} {importlib.metadata.version(name)}" for name in ("pymc", "numpy"))
    return (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, {', '.join(versions)}. Ratios are of CPU time."
    )


def _line(cells: tuple[str, ...]) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


if __name__ == "__main__":
    sys.exit(main())
