"""Freeze pedigree fits that hold the options of inheritance and of follow-up."""

from pathlib import Path

from tests.pedigree.test_inheritance_options import model, scenario
from tests.results.saved.freeze import freeze

if __name__ == "__main__":
    two_genes = {"mutation_rate": {"a": 1e-4}, "sensitivity": 0.9, "follow_until": 85}
    fits = {
        "pedigree_two_genes": lambda: model("two_genes", **two_genes).fit_reference(),
        "pedigree_parent_of_origin": lambda: model("parent_of_origin").fit_reference(),
        "pedigree_surgery": lambda: model(
            "surgery",
            scenario("surgery").round({"age_surgery": -1}),
            formula="carrier:bands(50) + after(age_surgery)",
        ).fit_reference(),
    }
    freeze(fits, Path(__file__).parent)
