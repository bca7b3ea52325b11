"""From a pedigree file and a paper's table to a graded variant, in one command."""

import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.cli import main
from tests.counselling.support import PAPER, RATES, dated_cousins

TYPED = "--risk paper.csv --population rates.csv --allele-frequency 0.001"
CANRISK = """##CanRisk 2.0
##FamID Name Target IndivID FathID MothID Sex MZtwin Dead Age Yob BC1 BC2 OC PRO PAN \
Ashkn BRCA1 BRCA2 PALB2 ATM CHEK2 BARD1 RAD51D RAD51C BRIP1 ER:PR:HER2:CK14:CK56
K1 a 0 pa 0 0 M 0 0 72 1950 0 0 0 0 0 0 0:0 0:0 {0}
K1 b 0 ma 0 0 F 0 0 70 1952 45 0 61 0 0 0 0:0 S:P {0}
K1 c 1 ann pa ma F 0 0 44 1978 39 0 0 0 0 0 0:0 S:P {0}
K1 d 0 bea pa ma F 0 0 41 1981 0 0 0 0 0 0 0:0 0:0 {0}
""".format("0:0 " * 7 + "0:0:0:0:0")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in {"paper": PAPER, "rates": RATES, "family": dated_cousins()}.items():
        table.to_csv(f"{name}.csv", index=False)


def factor(flags):
    assert main(f"family {flags} --out page.html --tables out --overwrite".split()) == 0
    return pd.read_csv("out/cosegregation.csv")["bayes_factor"].iloc[-1]


def expected(data=None, **options):
    known = bp.KnownPenetrance(**{"allele_frequency": 0.001, "population": RATES} | options)
    found = known.cosegregation(dated_cousins() if data is None else data)
    return pytest.approx(found["bayes_factor"].iloc[-1])


def test_a_canrisk_file_and_two_cancers(capsys):
    lines = CANRISK.splitlines()
    Path("k.canrisk").write_text("\n".join([lines[0], *(x.replace(" ", "\t") for x in lines[1:])]))
    paper = pd.concat(
        [PAPER.assign(disease="BC1"), PAPER.assign(disease="OC").eval("risk = lower")]
    ).assign(sex="F")
    rates = pd.concat(RATES.assign(disease=name) for name in ("BC1", "OC"))
    paper.to_csv("paper.csv", index=False)
    rates.to_csv("rates.csv", index=False)
    options = {"risk": paper, "population": rates, "carrier": "BRCA2", "polygene_sd": 1.3}
    found = factor(f"k.canrisk {TYPED} --carrier BRCA2 --polygene-sd 1.3 --save known.nc")
    assert found == expected(bp.read_pedigrees("k.canrisk"), **options)
    assert "not a medical device" in capsys.readouterr().out
    assert "bea" in Path("page.html").read_text(encoding="utf-8")
    assert factor("k.canrisk --fit known.nc") == found
    command = "personal-risk known.nc k.canrisk --ages 70 --people bea --out a.csv"
    assert main(command.split()) == 0
    assert pd.read_csv("a.csv")["disease"].tolist() == ["BC1", "OC", "any"]


def test_a_ped_file_with_its_tests_beside_it():
    data = dated_cousins()
    ped = data.assign(sex=data["sex"].map({"M": 1, "F": 2}), affected=data["affected"] + 1)
    ped[["family", "id", "father", "mother", "sex", "affected"]].to_csv(
        "a.ped", sep=" ", header=False, index=False
    )
    data[["id", "carrier"]].to_csv("tests.csv", index=False)
    flags = "a.ped --phenotypes tests.csv --probands 7"
    flags += " --risk 0.7 --incidence 0.05 --allele-frequency 0.001"
    assert factor(flags) == expected(risk=0.7, incidence=0.05, population=None)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--hazard-ratio 8 --sensitivity 0.9", {"hazard_ratio": 8, "sensitivity": 0.9}),
        ("--hazard-ratio F=3,M=12", {"hazard_ratio": {"F": 3, "M": 12}}),
        ("--hazard-ratio 0-49=9,50+=3", {"hazard_ratio": {"0-49": 9, "50+": 3}}),
        (
            "--risk 50=0.2,70=0.4 --follow-until 70",
            {"risk": {50: 0.2, 70: 0.4}, "follow_until": 70},
        ),
        ("--risk paper.csv --typed-ci-prob 0.8", {"risk": PAPER, "ci_prob": 0.8}),
        (
            "--hazard-ratio hazard_ratio=5,interval=3,9",
            {"hazard_ratio": bp.Published(hazard_ratio=5, interval=(3, 9))},
        ),
        (
            "--disease a:sex=F,hazard_ratio=7",
            {"diseases": {"a": bp.Disease(sex="F", hazard_ratio=7)}},
        ),
    ],
)
def test_a_penetrance_can_be_typed_in_the_shell(flags, options):
    assert factor(
        f"family.csv --population rates.csv --allele-frequency 0.001 {flags}"
    ) == expected(**options)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"{TYPED} --probands 5", "tested negative"),
        (f"{TYPED} --fit rates.csv", "leave out --"),
        (
            "--risk 50=0.2,70=0.4 --population rates.csv --allele-frequency 0.001",
            "--follow-until 70",
        ),
        ("--risk papers.csv", "papers.csv"),
        (f"{TYPED} --save family.csv", "would replace"),
    ],
)
def test_a_mistake_is_one_message_and_no_page(capsys, flags, message):
    assert main(f"family family.csv --out page.html {flags}".split()) == 1
    assert message in capsys.readouterr().err
    assert not Path("page.html").exists()


@pytest.mark.parametrize("full", ["files", "output"])
def test_a_full_disk_is_one_message(full):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))

    if not Path("/dev/full").exists():
        pytest.skip("there is no device that is always full")
    command = [
        sys.executable,
        "-m",
        "bayespen",
        *f"family family.csv {TYPED} --out page.html".split(),
    ]
    with open("/dev/full" if full == "output" else "/dev/null", "w") as output:
        done = subprocess.run(
            command,
            stdout=output,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=limit if full == "files" else None,
        )
    assert done.returncode == 1
    assert np.sum([line.startswith("error: ") for line in done.stderr.splitlines()]) == 1
    assert "Traceback" not in done.stderr
    assert not list(Path().glob(".*part"))
    assert Path("page.html").exists() == (full == "output")
