"""Execute the notebooks, all or those named, and save them with their outputs.

    python notebooks/run.py [name ...]            in place
    python notebooks/run.py --quick [name ...]    with few draws, saving nothing

A notebook is written as a user would write it: `--quick` itself caps draws and bootstraps, and
lets through the warnings that few draws cause. Any other warning fails the notebook, unless its
cell has the tag "warns" in `metadata.tags`. So does an output that shows a path of this machine.
Timings, progress bars and notices of slow steps are removed, so that a rerun changes little.
"""

import argparse
import os
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from traitlets.config import Config

FOLDER = Path(__file__).resolve().parent

_FEW_DRAWS = """
def _use_few_draws():
    import functools, inspect, warnings
    import bayespen
    from bayespen.inference.model import Model

    def cap(owner, name, **caps):
        function = getattr(owner, name)
        signature = inspect.signature(function)

        @functools.wraps(function)
        def capped(*arguments, **keywords):
            bound = signature.bind(*arguments, **keywords)
            for key, most in caps.items():
                if key in signature.parameters:
                    given = bound.arguments.get(key, signature.parameters[key].default)
                    if given is None and key in ("draws", "tune"):
                        given = most
                    if isinstance(given, int):
                        bound.arguments[key] = min(given, most)
            return function(*bound.args, **bound.kwargs)

        setattr(owner, name, capped)

    cap(Model, "sample", draws=150, tune=200, chains=2)
    for model in vars(bayespen).values():
        if isinstance(model, type) and issubclass(model, Model):
            cap(model, "fit_reference", bootstrap=40)
    if USES_PYMC:
        from bayespen.inference.compat import pm

        cap(pm, "sample", draws=150)
    warnings.filterwarnings("ignore", r"(?s).*(R-hat|ESS|diverged|Pareto)")

_use_few_draws()
"""
_WARNING = re.compile(r"^(?:\S.*?:\d+: )?(\w*Warning): (.*)\n(?:  .*\n)?", re.MULTILINE)
_NUTPIE_BAR = re.compile(r'class="nutpie"|\.nutpie \{')
_VOLATILE_LINE = re.compile(r"^(Sampling \d+ chains? for .*|[A-Z].*\w\.\.\.)$\n?", re.MULTILINE)


def execute(path: Path, quick: bool) -> list[str]:
    """Run one notebook in an empty folder, save it unless `quick`, and return its faults."""
    notebook = nbformat.read(path, as_version=4)
    if quick:
        uses_pymc = any("pm.sample(" in cell.source for cell in notebook.cells)
        code = _FEW_DRAWS.replace("USES_PYMC", str(uses_pymc))
        notebook.cells.insert(0, nbformat.v4.new_code_cell(code))
    # A backend chosen for scripts would keep the figures out of the notebook.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    # This warning from a plain pm.sample is about the machine, not the notebook.
    environment["PYTHONWARNINGS"] = "ignore:PyTensor could not link to a BLAS"
    with tempfile.TemporaryDirectory() as folder:
        # Sockets in the private folder, rather than ports that any local user could open.
        sockets = {"transport": "ipc", "ip": f"{folder}/.kernel"} if os.name == "posix" else {}
        client = NotebookClient(
            notebook,
            config=Config({"KernelManager": sockets}),
            timeout=1800,
            kernel_name="python3",
            record_timing=False,
            coalesce_streams=True,
        )
        try:
            client.execute(cwd=folder, env=environment)
        except CellExecutionError as error:
            return [str(error)]
    faults = [fault for cell in notebook.cells if cell.cell_type == "code" for fault in _tidy(cell)]
    if not quick and not faults:
        kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
        metadata = {"kernelspec": kernel, "language_info": {"name": "python"}}
        notebook.metadata = nbformat.from_dict(metadata)
        nbformat.write(notebook, path)
    return faults


def _tidy(cell: Any) -> list[str]:
    """Remove what changes from run to run, and report what should not be there."""
    faults, kept = [], []
    cell.metadata = nbformat.from_dict(
        {"tags": tags} if (tags := cell.metadata.get("tags")) else {}
    )
    for output in cell.outputs:
        if output.output_type == "stream":
            if output.name == "stderr" and "warns" not in (tags or []):
                faults += [f"{kind}: {text}" for kind, text in _WARNING.findall(output.text)]
            output.text = _VOLATILE_LINE.sub("", _WARNING.sub("\\1: \\2\n", output.text))
            text = output.text
        else:
            data = output.get("data", {})
            text = "".join(str(part) for kind, part in data.items() if not kind.startswith("image"))
            if _NUTPIE_BAR.search(text) or "application/vnd.jupyter.widget-view+json" in data:
                continue
        places = {str(FOLDER.parent), sys.prefix, str(Path.home()), tempfile.gettempdir()}
        faults += [f"an output shows the path {place}" for place in places if f"{place}/" in text]
        if text.strip():
            kept.append(output)
    cell.outputs = kept
    first_line = cell.source.partition("\n")[0]
    return [f"in the cell that begins {first_line!r}, {fault}" for fault in faults]


def main() -> int:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("names", nargs="*", help="paths, or parts of the notebooks' names")
    parser.add_argument("--quick", action="store_true", help="few draws, and save nothing")
    arguments = parser.parse_args()
    paths = []
    for name in arguments.names or [""]:
        found = [Path(name)] if Path(name).is_file() else sorted(FOLDER.glob("*.ipynb"))
        found = [path for path in found if Path(name).name in path.name]
        if not found:
            parser.error(f"no notebook matches {name!r}")
        paths += found
    failed = 0
    for path in paths:
        faults = execute(path, arguments.quick)
        print(f"{path.name}: {'FAILED' if faults else 'ok'}", *faults, sep="\n  ", flush=True)
        failed += bool(faults)
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
