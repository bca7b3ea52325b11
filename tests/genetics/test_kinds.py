"""Each kind of inheritance through the public interface, against a sum over everyone's alleles."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.genetics import polygene, steps
from tests.genetics.test_peeling import COUSINS
from tests.pedigree.oracle import by_alleles, corrected, family_sum, people, random_family

NO_POLYGENE = np.zeros(1)
RATE = 0.01
KINDS = {
    "x_dominant": {"inheritance": "x_dominant"},
    "x_recessive": {"inheritance": "x_recessive"},
    "parent_of_origin": {"inheritance": "parent_of_origin"},
    "recessive": {"inheritance": "recessive"},
    "new mutations": {"mutation_rate": 0.03},
    "missed tests": {"sensitivity": 0.7},
    "frequency by family": {"allele_frequency": "q"},
    "two genes": {"genes": "ab"},
}
MODES = list(KINDS)[:4]
PAIRS = [
    (one, other) for at, one in enumerate(KINDS) for other in list(KINDS)[max(at + 1, len(MODES)) :]
]


class Study:
    """Small families with loops and twins, whose alleles are dropped by the oracle's own laws."""

    def __init__(self, *kinds, seed=1, families=8, size=6):
        options = {"allele_frequency": 0.2, "mutation_rate": 0.0, "sensitivity": 1.0}
        for kind in kinds:
            options |= KINDS.get(kind, {"genes": "abc"})
        self.genes = list(options.pop("genes", ["carrier"]))
        self.modes = [options.get("inheritance", "dominant"), "dominant", "recessive"]
        self.modes, self.options = self.modes[: len(self.genes)], options
        if len(self.genes) > 1:
            options["carrier"] = {gene: gene for gene in self.genes}
            options["inheritance"] = dict(zip(self.genes, self.modes, strict=True))
        rng, self.laws = np.random.default_rng(seed), {}
        parts = [self._family(rng, number, size) for number in range(families)]
        self.data = pd.concat(parts, ignore_index=True)
        # Said outright, so that 1 is one copy even where nobody has two.
        self.options["codes"] = {gene: {2: 2} for gene in self.genes}

    def _family(self, rng, number, size):
        family = random_family(rng, size).assign(family=number, q=[0.2, 0.35][number % 2])
        q = family["q"][0] if self.options["allele_frequency"] == "q" else 0.2
        genes = [(mode[0] == "x", q, self.options["mutation_rate"]) for mode in self.modes]
        known = [laws for key, laws in self.laws.values() if key == genes]
        laws, self.alleles = (known[0], self.alleles) if known else by_alleles(genes)
        self.laws[number], state, twins = (genes, laws), {}, {}
        for person in family.itertuples():
            chances = laws.founders[person.sex]
            if person.father in state:
                chances = laws.children[person.sex][state[person.father], state[person.mother]]
            state[person.id] = rng.choice(len(chances), p=chances)
            if pd.notna(person.twin):
                state[person.id] = twins.setdefault(person.twin, state[person.id])
        copies = self.alleles.sum(axis=2)[list(state.values())]
        found = copies * (rng.random(copies.shape) < self.options["sensitivity"])
        family[self.genes] = np.where(rng.random(copies.shape) < 0.6, found, np.nan)
        age, affected = rng.uniform(20, 80, size), rng.random(size) < 0.4 + 0.3 * copies[:, 0]
        affected[-2:] = True
        return family.assign(
            age=age,
            affected=1 * affected,
            case=1 * affected,
            current_age=age + 10 * affected,
            proband=1 * (np.arange(size) == size - 1),
            ascertained=1 * (np.arange(size) == size - 2),
        )

    def variables(self, family):
        """What the formula sees: for each term, rows by states."""
        male, terms = family[["sex"]].to_numpy() == "M", {}
        for gene, mode, (paternal, maternal) in zip(
            self.genes, self.modes, self.alleles.transpose(1, 2, 0), strict=True
        ):
            copies, prefix = paternal + maternal + 0 * male, f"{gene}_" * (len(self.genes) > 1)
            if mode == "parent_of_origin":
                terms[f"{prefix}paternal"], terms[f"{prefix}maternal"] = paternal, maternal
            else:
                terms[gene] = copies >= (2 - (male & (mode[0] == "x")) if "rec" in mode else 1)
        return terms

    def tests(self, family):
        """Rows by states: the chance of each row's results."""
        total, found = 1.0, self.options["sensitivity"]
        for gene, mode, copies in zip(
            self.genes, self.modes, self.alleles.sum(axis=2).T, strict=True
        ):
            result = family[[gene]].to_numpy()
            if not (mode == "x_recessive" or (self.data[gene] == 2).any()):
                copies = copies // 2 if mode == "recessive" else copies.clip(max=1)
            chance = found * (result == copies) + (1 - found) * (result == 0)
            total = total * np.where(np.isnan(result), 1, chance)
        return total

    def log_likelihood(self, ratios, rule):
        """The non-carriers' rate is constant, so that no other part of the package is trusted."""
        total = 0.0
        for number, family in self.data.groupby("family"):
            linear = sum(ratios[term] * value for term, value in self.variables(family).items())
            ratio = np.exp(linear + np.zeros((len(family), 1)))
            onset, age, now = (family[[x]].to_numpy() for x in ("affected", "age", "current_age"))
            history = (RATE * ratio) ** onset * np.exp(-RATE * age * ratio)
            well, test = np.exp(-RATE * now * ratio), self.tests(family)
            arguments = self.laws[number][1], NO_POLYGENE, history, well, rule, 2
            total += corrected(family, *arguments, test=test)
        return total

    def model(self, rule, **options):
        rates = pd.DataFrame({"age": ["0+"], "rate": [RATE]})
        rules = {"ascertainment": rule} | ({"min_cases": 2} if rule == "min_cases" else {})
        options = {"hazard_ratio": "constant", "incidence": rates} | rules | options
        return bp.PedigreePenetrance(self.data, **self.options | options)


def assert_the_fit_is_the_oracles_maximum(study, rule):
    fit = study.model(rule).fit_reference()
    ratios = fit.summary()["estimate"]
    null = study.model(rule, formula="1").fit_reference().diagnostics["log_likelihood"]
    at_fit = study.log_likelihood(ratios, rule)
    gain = at_fit - study.log_likelihood(0 * ratios, rule)
    assert fit.diagnostics["log_likelihood"] - null == pytest.approx(gain, abs=1e-8)
    assert gain > 1e-3
    for step in 0.05 * np.eye(len(ratios)):
        assert at_fit > max(study.log_likelihood(ratios + h, rule) for h in (step, -step)) - 1e-6


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
@pytest.mark.parametrize("rule", ["none", "proband", "marked", "retrospective", "min_cases"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_under_each_correction(kind, rule):
    assert_the_fit_is_the_oracles_maximum(Study(kind, size=5 if kind == "two genes" else 6), rule)


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
@pytest.mark.parametrize("kinds", PAIRS, ids=" and ".join)
def test_the_kinds_in_pairs(kinds):
    assert_the_fit_is_the_oracles_maximum(Study(*kinds, seed=2, size=5), "proband")


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_three_genes():
    study = Study("x_dominant", "three genes", seed=3, families=12, size=4)
    assert_the_fit_is_the_oracles_maximum(study, "proband")


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_with_a_polygene(kind):
    study = Study(kind, seed=5, families=4, size=4 - (kind == "two genes"))
    genotypes = study.model("none", polygene_sd=1.0)._families.genotypes
    shape = len(study.data), genotypes.model.classes, len(polygene.POINTS)
    logs = np.random.default_rng(5).normal(size=shape)
    found = genotypes.posterior(logs.reshape(len(logs), -1), genotypes.pedigree.row)[0]
    for number, family in study.data.groupby("family"):
        tests = study.tests(family)
        classes = np.zeros(tests.shape, dtype=int)
        for value in study.variables(family).values():
            classes = 2 * classes + value
        factors = np.exp(logs[family.index.to_numpy()[:, None], classes]) * tests[..., None]
        laws, factors = study.laws[number][1], factors.reshape(len(family), -1)
        total = family_sum(family, laws, polygene.POINTS, factors)
        assert found[number] == pytest.approx(np.log(total), abs=1e-10)


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_what_would_take_too_long_is_refused_by_name(monkeypatch):
    study = Study("two genes", families=1)
    study.data = COUSINS.assign(age=50, affected=1, a=1, b=[0, 1, 1] + [None] * 6)
    study.model("none")
    with pytest.raises(bp.DataError, match=r"Family 'A'.*with 2 genes and a polygene"):
        study.model("none", polygene_sd=1.0)
    monkeypatch.setattr(steps, "MOST_STEPS", 100)
    with pytest.raises(bp.DataError, match="9 people with 2 genes would take too long"):
        study.model("none")


@pytest.mark.filterwarnings("ignore:.*holds only 0 and 1")
@pytest.mark.parametrize("kinds", [(kind,) for kind in KINDS] + PAIRS, ids=" and ".join)
def test_carrier_probabilities_from_the_tests(kinds):
    study = Study(*kinds, seed=4, families=4, size=5)
    found = pd.DataFrame(bp.pedigree_carrier_probability(study.data, **study.options))
    for number, family in study.data.groupby("family"):
        laws, tests = study.laws[number][1], study.tests(family)
        terms = study.variables(family).items()
        carries = sum(v for k, v in terms if k not in "bc") + 0 * tests > 0
        total = family_sum(family, laws, NO_POLYGENE, tests)
        for row, index in enumerate(family.index):
            factors = tests * np.where(np.arange(len(family))[:, None] == row, carries, 1)
            expected = family_sum(family, laws, NO_POLYGENE, factors) / total
            assert found.iloc[index, 0] == pytest.approx(expected, abs=1e-12)


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_a_variant_from_both_parents_has_no_curve_of_its_own():
    def groups(*kinds):
        return Study(*kinds, size=5).model("none").fit_reference().risk(50)["group"].tolist()

    assert groups("parent_of_origin") == ["paternal", "maternal", "noncarrier"]
    assert groups("parent_of_origin", "two genes") == [
        *("a_paternal and b", "a_paternal only", "a_maternal and b", "a_maternal only"),
        *("b only", "none"),
    ]


def nuclear(*results, sexes="MFMF"):
    """A father, a mother, a son and a daughter."""
    rows = (1, 0, 0), (2, 0, 0), (3, 1, 2), (4, 1, 2)
    return people(*rows, sex=[sex.strip() or None for sex in sexes], carrier=results)


def test_the_share_of_new_mutations_among_carriers_is_as_the_manual_says():
    found = bp.pedigree_carrier_probability(nuclear(None, None, 1, None), 1e-4, mutation_rate=2e-5)
    assert 1 - found[:2].sum() == pytest.approx(2e-5 / (1e-4 + 2e-5), rel=2e-3)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (nuclear(0, 0, 1, 0), {}, "'1', '2', '3'.*wrong father.*mutation_rate=.*sensitivity="),
        (nuclear(0, 1, 2, 0), {"inheritance": "x_recessive"}, "men have two copies.*'A': '3'"),
        (
            nuclear(0, 1, 2, 0),
            {"inheritance": "x_dominant", "allele_frequency": 1e-4},
            "men have two",
        ),
        (nuclear(1, 0, 1, 1), {"inheritance": "x_dominant"}, "'A': '2', '3'.*from his mother"),
        (nuclear(1, 0, 0, 0), {"inheritance": "x_dominant"}, "'A': '1', '4'.*every daughter"),
        (
            nuclear(0, 1, 1, 0, sexes="   F"),
            {"inheritance": "x_dominant"},
            r"sex.*\(family 'A': '3'\)",
        ),
        (nuclear(0, 1, 1, 0), {"sensitivity": 90}, "percentage of 90, write 0.9"),
        (nuclear(0, 1, 1, 0), {"allele_frequency": [0.1] * 4}, "put them in a column"),
        (nuclear(0, 1, 1, 0), {"sensitivity": "90%"}, "at most 1"),
        (nuclear(0, 1, 1, 0).assign(s=[80, 90, 90, 90]), {"sensitivity": "s"}, "'s'.*row 0"),
        (nuclear(0, 1, 1, 0).assign(s=[None, 1, 1, 1]), {"sensitivity": "s"}, "'s'.*row 0"),
        (nuclear(0, 1, 1, 0), {"mutation_rate": 0.15}, "per gamete.*share s of carriers"),
        (nuclear(0, 1, 1, 0).assign(q=[0.1, 0.2] * 2), {"allele_frequency": "q"}, "one allele fr"),
        (nuclear(0, 1, 1, 0), {"carrier": dict.fromkeys("abcd", "carrier")}, "take too long"),
        (nuclear(0, 1, 1, 0), {"sensitivity": {"a": 0.9}}, "names 'a', but the genes are"),
    ],
)
def test_bad_input_is_named(family, options, message):
    with pytest.raises((ValueError, bp.DataError), match=f"(?s){message}"):
        bp.pedigree_carrier_probability(family, **{"allele_frequency": 0.02} | options)


@pytest.mark.parametrize("remedy", [{"mutation_rate": 1e-5}, {"sensitivity": 0.9}])
@pytest.mark.parametrize("inheritance", ["dominant", "x_dominant", "parent_of_origin"])
def test_each_remedy_explains_a_carrier_son_of_two_noncarriers(inheritance, remedy):
    options = {"inheritance": inheritance} | remedy
    found = bp.pedigree_carrier_probability(nuclear(0, 0, 1, None), 0.001, **options)
    assert found[2] == 1
    assert found[3] == pytest.approx(0.5 * ("sensitivity" in remedy), abs=1e-3)


@pytest.mark.parametrize("inheritance", ["dominant", "additive", "parent_of_origin", "x_dominant"])
def test_two_copies_of_a_rare_variant_are_queried_however_few(inheritance):
    family = nuclear(0, 2, 1, None)
    with pytest.warns(bp.FitWarning, match=r"1 person two copies.*\(row 1\).*1: 1, 2: 0"):
        bp.pedigree_carrier_probability(family, 0.001, inheritance=inheritance)
    for options in [{"allele_frequency": 0.2}, {"codes": {"carrier": {2: 2}}}]:
        options = {"allele_frequency": 0.001, "inheritance": inheritance} | options
        assert bp.pedigree_carrier_probability(family, **options)[3] == 1


# The proband is 0. Each relative's row is: relation, id, father, mother, sex.
RELATIVES = [
    ("father", 1, 3, 4, "M"),
    ("mother", 2, 5, 6, "F"),
    ("paternal grandfather", 3, None, None, "M"),
    ("paternal grandmother", 4, None, None, "F"),
    ("maternal grandfather", 5, None, None, "M"),
    ("Maternal grandmother", 6, None, None, "F"),
    ("brother", 7, 1, 2, "M"),
    ("sibling", 8, 1, 2, "F"),
    ("paternal aunt", 9, 3, 4, "F"),
    ("paternal uncle", 10, 3, 4, "M"),
    ("maternal aunt", 11, 5, 6, "F"),
    ("mother's brother", 12, 5, 6, "M"),
    ("mother's sister's son", 13, 90, 11, "M"),
    ("mother's brother's daughter", 14, 12, 91, "F"),
    ("father's sister's daughter", 15, 92, 9, "F"),
    ("sister's son", 16, 93, 8, "M"),
    ("brother's daughter", 17, 7, 94, "F"),
    ("maternal half-brother", 18, 95, 2, "M"),
    ("paternal half sister", 19, 1, 96, "F"),
    ("son", 20, 0, 97, "M"),
    ("child", 21, 0, 97, "F"),
    ("daughter's son", 22, 98, 21, "M"),
    ("son's daughter", 23, 20, 99, "F"),
    ("unrelated", 93, None, None, "M"),
]


@pytest.mark.parametrize("inheritance", ["x_dominant", "x_recessive", "dominant", "recessive"])
@pytest.mark.parametrize(("sex", "copies"), [("M", 0), ("M", 1), ("F", 0), ("F", 1), ("F", 2)])
def test_a_relation_to_the_proband_gives_what_the_whole_pedigree_does(inheritance, sex, copies):
    columns = ["relation", "id", "father", "mother", "sex"]
    data = pd.DataFrame([("proband", 0, 1, 2, sex), *RELATIVES], columns=columns)
    if sex == "F":
        data.loc[data["father"] == 0, ["father", "mother"]] = [97, 0]
    data[["id", "father", "mother"]] += 1
    data = data.assign(family=1, carrier=np.where(data["id"] == 1, copies, np.nan))
    # A stranger with two copies and one with none show that the column counts copies.
    strangers = pd.DataFrame({"family": 2, "id": [1, 2], "sex": "F", "carrier": [0, 2]})
    whole = bp.pedigree_carrier_probability(
        pd.concat([data, strangers]), 0.2, inheritance=inheritance
    )
    found = bp.carrier_probability(
        data["relation"], copies, 0.2, inheritance, sex=data["sex"], proband_sex=sex
    )
    assert found.tolist() == pytest.approx(whole[:-2].tolist(), abs=1e-12)


@pytest.mark.parametrize(
    ("relation", "copies", "sexes", "message"),
    [
        ("mother", 1, {}, "needs the proband's sex"),
        ("parent", 1, {"proband_sex": "M"}, "needs the relative's sex"),
        (["son", "parent"], 1, {"proband_sex": "M", "sex": ["M", None]}, "sex as F or M.*row 1"),
        ("aunt", 1, {"proband_sex": "M"}, "through whom"),
        ("maternal nephew", 1, {"proband_sex": "M"}, "through whom"),
        ("maternal cousin", 1, {"proband_sex": "M", "sex": "M"}, "through whom"),
        ("mother's son", 1, {"proband_sex": "M"}, "Not understood"),
        ("mother", 2, {"proband_sex": "M"}, "at most one copy"),
        ("mother", 1, {"proband_sex": "M", "sex": "M"}, "agree on who is a man"),
    ],
)
def test_an_x_linked_relation_is_never_guessed(relation, copies, sexes, message):
    with pytest.raises(bp.DataError, match=f"(?s){message}"):
        bp.carrier_probability(relation, copies, 0.01, "x_dominant", **sexes)
