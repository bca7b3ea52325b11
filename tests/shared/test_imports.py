"""The order of imports in docs/code-map.md, late and type-checking imports included."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "bayespen"
DESIGNS = "allele_counts kin_cohort pedigree penalized_hazard"
DESIGNS += " case_control_family case_control_onset"
# A part may import only from itself and from earlier lines.
LAYERS = [
    "arrays collector errors folders storable versions",
    "jit splines nonparametric",
    "data",
    "genetics",
    "results",
    "inference",
    "hazard",
    "families",
    "counselling",
    "designs",
    DESIGNS,
    # The one design that builds on another: a cohort is a kin-cohort with known genotypes.
    "cohort",
    "simulation",
    "__init__",
    "cli",
    "__main__",
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts.split()}


def module_name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


def part_of(module):
    return [*module.replace("designs.", "").split("."), "__init__"][1]


@pytest.fixture(scope="module")
def imports():
    paths = {module_name(path): path for path in PACKAGE.rglob("*.py")}
    found = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                found[module] |= {name if name in paths else node.module for name in names}
    return {module: names & paths.keys() for module, names in found.items()}


def test_imports_point_down_and_no_design_imports_another(imports):
    upwards = [
        f"{module} imports {name}"
        for module, names in imports.items()
        for name in names
        if part_of(name) != part_of(module) and RANK[part_of(name)] >= RANK[part_of(module)]
    ]
    assert upwards == []


def test_there_is_no_circle(imports):
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_importing_the_package_loads_nothing_slow():
    slow = {"pymc", "pytensor", "arviz", "nutpie", "numba", "matplotlib", "scipy.optimize"}
    code = f"import sys, bayespen; print(sorted({slow} & sys.modules.keys()))"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=PACKAGE.parent, text=True)
    assert output.strip() == "[]"
