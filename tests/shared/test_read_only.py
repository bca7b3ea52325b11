"""The package on a machine where neither it nor the user's home can be written to."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import bayespen as bp

KERNEL = """
import resource
from bayespen.jit import kernel
resource.setrlimit(resource.RLIMIT_FSIZE, (10, -1))
print(kernel()(eval("lambda x: x + 1"))(1), kernel()(lambda x: x + 2)(1))
"""
FITS = """
import bayespen as bp
model = bp.KinCohort(bp.simulate(random_seed=1).data, baseline="weibull", hazard_ratio="constant")
fit = model.sample(random_seed=1, progressbar=False)
print(fit.plot().get_xlabel(), fit.idata["posterior"].sizes["chain"], fit.notes)
"""


def run(folder, code, **env):
    (folder / "script.py").write_text(code)
    names = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR")
    kept = {k: v for k, v in os.environ.items() if k not in (*names, "PYTENSOR_FLAGS")}
    command = [sys.executable, "-B", "script.py"]
    done = subprocess.run(command, cwd=folder, env=kept | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_a_kernel_runs_without_a_folder_for_its_cache_and_on_a_full_disk(tmp_path):
    done = run(tmp_path, KERNEL, PYTHONPATH=str(Path(bp.__file__).parents[1]))
    assert done.stdout == "2 3\n"


def test_sampling_and_plots_need_no_home(tmp_path):
    """Files in place of the folders stop even root."""
    skipped = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(bp.__file__).parent, tmp_path / "bayespen", ignore=skipped)
    for folder in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    done = run(tmp_path, FITS, HOME=str(tmp_path / "home"), PYTHONPATH=str(tmp_path))
    assert done.stdout.startswith("Age")
    assert done.stdout.endswith(" 4 ()\n")
    assert "cache" not in done.stderr.replace("font cache", "").lower()
