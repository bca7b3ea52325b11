"""The drawing of a family: who is where, and what each symbol says."""

import itertools

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.counselling.layout import lay_out
from tests.pedigree.oracle import people, random_family

NAN = np.nan
# Each couple with its children. 5 has three partners, 20 and 23 are cousins, 14 and 15 identical
# twins, 35 and 36 fraternal ones, and the parents of 8 and of 29 come from outside.
COUPLES = {
    (1, 2): [5, 6, 7, 9],
    (3, 4): [8, 10, 11],
    (5, 12): [14, 15, 16],
    (5, 13): [17, 18],
    (5, 50): [19],
    (21, 6): [20, 22],
    (7, 8): [23, 24, 25],
    (26, 10): [27, 28],
    (47, 48): [29, 49],
    (20, 23): [30, 31, 32],
    (33, 14): [34, 35, 36],
    (37, 15): [38],
    (17, 39): [40, 41],
    (25, 29): [42, 43, 44],
    (27, 45): [46],
}


def large_family():
    parents = {child: couple for couple, children in COUPLES.items() for child in children}
    data = people(*[(n, *parents.get(n, (None, None))) for n in range(1, 51)]).set_index("id")
    data["sex"] = np.where(data.index.isin([*data["father"], 9, 16, 31, 35, 42, 49]), "M", "F")
    data["age"] = 90.0 - 1.3 * data.index
    data["affected"] = data.index.isin([2, 6, 8, 14, 15, 23, 31]) * 1.0
    data["carrier"] = pd.Series({23: 1, 14: 1, 6: 1, 24: 0, 17: 0, 38: 0})
    data["twin"] = pd.Series({14: "MZ", 15: "MZ", 35: "DZ", 36: "DZ"})
    data.loc[11, "affected"] = NAN
    return data.assign(proband=data.index == 23, dead=data.index.isin([1, 2, 3, 8])).reset_index()


def layout_of(data, twins=()):
    at = {name: row for row, name in enumerate(data["id"])}
    parents = zip(data["father"], data["mother"], strict=True)
    return lay_out([(at[f], at[m]) if f in at else None for f, m in parents], twins)


def patches(ax, kind):
    return [patch for patch in ax.patches if patch.get_gid() == kind]


def test_fifty_people_with_partners_twins_and_a_loop_are_laid_out_clearly():
    layout = layout_of(large_family(), [[13, 14], [34, 35]])
    assert layout.crossings == 0
    for (father, mother), children in layout.children.items():
        assert layout.generation[father] == layout.generation[mother]
        assert set(layout.generation[children]) == {layout.generation[father] + 1}
    apart = [abs(layout.x[a] - layout.x[b]) for a, b in [*layout.children, (13, 14), (34, 35)]]
    assert np.sum(np.array(apart) > 2) == 1  # one of the three partners of 5


def test_no_two_labels_overlap_and_each_symbol_says_what_the_row_does():
    data = large_family()
    ax = bp.plot_family(data)
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_text()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert min(text.get_fontsize() for text in ax.texts if text.get_text()) > 7
    symbols = patches(ax, "person")[:50]
    # The shade's blue falls from 1 to 0 as the probability rises.
    shades = [1 - symbol.get_facecolor()[2] for symbol in symbols]
    assert shades == pytest.approx(bp.pedigree_carrier_probability(data, 0.001).tolist())
    square = [np.sum(np.isclose(s.xy[:, 0], s.xy[:, 0].max())) > 2 for s in symbols]
    assert square == (data["sex"] == "M").tolist()
    assert len(patches(ax, "affected")) == 7 + 1  # one is in the key
    kinds = [line.get_gid() for line in ax.lines]
    assert (kinds.count("consanguinity"), kinds.count("identical")) == (1, 1)


def test_any_family_keeps_children_below_parents_and_people_apart():
    rng = np.random.default_rng(1)
    for _ in range(3):
        layout = layout_of(random_family(rng, 10))
        for couple, children in layout.children.items():
            assert layout.generation[children].min() > layout.generation[list(couple)].max()
        for level in set(layout.generation):
            assert np.all(np.diff(np.sort(layout.x[layout.generation == level])) > 0.999)


def test_a_fit_a_column_or_a_series_can_give_the_shades():
    data = bp.simulate("pedigrees", families=15, random_seed=1).data
    simple = {"baseline": "weibull", "hazard_ratio": "constant"}
    fit = bp.PedigreePenetrance(data, allele_frequency=0.01, **simple).fit_reference()
    given = fit.carrier_probabilities()["given_everything"]
    expected = given[data["family"] == 3].tolist()
    for source in (fit, given, "p"):
        symbols = patches(bp.plot_family(data.assign(p=given), 3, source), "person")[
            : len(expected)
        ]
        assert [1 - symbol.get_facecolor()[2] for symbol in symbols] == pytest.approx(expected)
    with pytest.raises(bp.DataError, match="Say which family"):
        bp.plot_family(data)
    with pytest.raises(bp.DataError, match="no family 99"):
        bp.plot_family(data, 99)


def test_several_diseases_absent_parents_and_text_that_looks_like_mathematics():
    data = people(("$a$", "dad", "mum"), ("b", None, "$a$"), bc=[1, 0], oc=[1, 0], a=[41, 20])
    diseases = {name: bp.Disease(age="a", affected=name) for name in ("bc", "oc")}
    texts = [text.get_text() for text in bp.plot_family(data, diseases=diseases).texts]
    assert {r"\$a\$", "bc 41", "oc 41", "20 y", "dad"} <= set(texts)
    assert "dad" not in [text.get_text() for text in bp.plot_family(data, ids=False).texts]


def test_a_fit_brings_its_own_columns_and_codes():
    data = bp.simulate("pedigrees", families=15, random_seed=1).data
    theirs = data.assign(affected=data["affected"] + 1).rename(columns={"age": "dx"})
    options = {"diseases": {"gut": bp.Disease("dx")}, "codes": {"affected": {1: 0, 2: 1}}}
    simple = {"baseline": "weibull", "hazard_ratio": "constant", "allele_frequency": 0.01}
    fit = bp.PedigreePenetrance(theirs, **options, **simple).fit_reference()
    onsets = [f"gut {int(age)}" for age in data.query("family == 3 and affected == 1")["age"]]
    texts = [text.get_text() for text in bp.plot_family(theirs, 3, fit).texts]
    assert [text for text in texts if text.startswith("gut")] == onsets


def test_other_inheritances_shade_the_genotype_at_risk():
    data = people((1, None, None), (2, None, None), (3, 1, 2), (4, 1, 2), sex=list("MFMF"))
    ax = bp.plot_family(data.assign(carrier=[0, 1, NAN, NAN]), inheritance="x_recessive")
    shades = [1 - symbol.get_facecolor()[2] for symbol in patches(ax, "person")[:4]]
    assert shades == pytest.approx([0, 0, 0.5, 0])
    assert any("the genotype at risk" in text.get_text() for text in ax.texts)
    two = data.assign(x=[1, 0, 1, NAN], y=[0, 1, 0, NAN])
    texts = [text.get_text() for text in bp.plot_family(two, carrier={"a": "x", "b": "y"}).texts]
    assert {"a +", "b −", "75%"} <= set(texts)
