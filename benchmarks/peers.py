"""Against the R programs, each from a table in memory to the table of risks.

GSSE, SmoothHazard, FamEvent, segregatr, coxme and penetrance are timed if they are installed, and
margsurv if BAYESPEN_MARGSURV names the authors' margsurv.r. Loading the packages is not counted,
nor is our compiling, which happens once on a machine, except where a note says so.
"""

import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayespen as bp
from benchmarks.harness import (
    DATA,
    faster,
    job,
    measure,
    measure_python,
    measure_r,
    public_file,
)

AGES = [60, 70, 80]
WEIBULL = {"baseline": "weibull", "hazard_ratio": "constant", "formula": "carrier + sex"}
QUIETLY = {"random_seed": 1, "progressbar": False}


def read_csv(path):
    return f"d <- read.csv({json.dumps(str(path))}); at <- c(60, 70, 80)"


def risks_note(whose, ours, peer):
    theirs = f", and {100 * peer.value[0]:.1f}% in R" if peer else ""
    return f"{whose}: {100 * ours:.1f}%{theirs}"


@job
def gsse():
    path, replicates, their_replicates = DATA / "kin_cohort.csv", 1000, 50
    data = bp.read_table(path)

    def risks(bootstrap):
        model = bp.KinCohort(data, interior_knots=2, degree=2)
        return model.fit_reference(bootstrap, **QUIETLY).risk(AGES)

    code = """s <- d[order(d$age), ]
        fit <- Sieve_NPMLE_Switch(s$age, s$carrier_prob, s$affected, at, at, 2, 2)
        value <- sapply(rev(at), function(age) 1 - exp(-sum(fit$lamb1.hat[s$age <= age])))"""
    ours = measure(lambda: risks(0), repeat=31)
    peer = measure_r(code, read_csv(path), packages=["GSSE"], repeat=7)
    note = risks_note("Carriers' risk at 80", ours.value["estimate"][2], peer)
    yield faster("Kin-cohort point estimate", ours, "GSSE", peer, target=20, note=note)

    code = f"""s <- d[order(d$age), ]; set.seed(1)
        invisible(Sieve_NPMLE_Bootstrap(s$family, s$age, s$affected, s$carrier_prob,
                                        at, at, at, 2, 2, {their_replicates}))"""
    resampled = measure_r(code, read_csv(path), packages=["GSSE"])
    yield faster(
        f"Kin-cohort estimate with {replicates:,} bootstraps",
        measure(lambda: risks(replicates), repeat=3),
        "GSSE",
        resampled and resampled * (replicates / their_replicates),
        note=f"GSSE is extrapolated from {their_replicates} replicates",
    )


@job
def smooth_hazard():
    path = public_file("paquid.csv")
    data = bp.read_table(path)
    roles = {"lower": "l", "upper": "r", "entry": "e", "affected": "dementia"}

    def fit_and_risks():
        fit = bp.PenalizedHazard(data, **roles, formula="certif + gender").fit_reference()
        return fit, fit.risk([80, 90], at={"certif": 0, "gender": 0})

    # shr returns the baseline's curves and their bands with the fit.
    code = """fit <- shr(Hist(time = list(l, r), event = dementia, entry = e) ~ certif + gender,
                         data = d, method = "Splines", n.knots = 12, CV = TRUE)
        value <- fit$coef"""
    ours = measure(fit_and_risks, repeat=15)
    peer = measure_r(code, read_csv(path), packages=["SmoothHazard"], repeat=3)
    if peer is not None:
        np.testing.assert_allclose(ours.value[0].summary()["estimate"], peer.value, atol=0.002)
    name = "Penalized hazard with cross-validation and bands, Paquid, 12 knots, 2 covariates"
    yield faster(name, ours, "SmoothHazard", peer, note="The coefficients agree within 0.002")


@job
def margsurv():
    path, replicates = DATA / "case_control_family_gamma.csv", 100
    data = bp.read_table(path)
    bp.CaseControlFamily(data).fit_reference(bootstrap=0)
    ours = measure(
        lambda: bp.CaseControlFamily(data).fit_reference(replicates, n_jobs=1, **QUIETLY).risk(AGES)
    )
    peer = measure_r(
        "margsurv(d, nreps.boot = 1)",
        read_csv(path)
        + '; names(d) <- c("fam.id", "prob.age", "prob.stat", "rel.age", "rel.stat")',
        packages=["Rcpp", "survival"],
        source="BAYESPEN_MARGSURV",
    )
    yield faster(
        f"Case-control families, bandwidth search and {replicates} bootstraps",
        ours,
        "margsurv",
        peer and peer * ((replicates + 1) / 2),
        note=f"margsurv is extrapolated from 2 searches to {replicates + 1}",
    )


def against_famevent(name, path, youngest, call, target=None, **options):
    """A Weibull baseline with terms for sex and the gene, and male carriers' risk with limits."""
    table = bp.read_table(path)

    def risks():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bp.FitWarning)  # the doubts are the same in every run
            families = bp.read_pedigrees(table)
            model = bp.PedigreePenetrance(families, allele_frequency=0.02, **WEIBULL, **options)
        return model.fit_reference().risk([50, 60], at={"sex": "M"})

    code = f"""adults <- d[!is.na(d$time) & d$time > {youngest}, ]
        attr(adults, "agemin") <- {youngest}
        formula <- Surv(time, status) ~ gender + mgene
        invisible(capture.output(value <- penetrance({call}, c(1, 1), c(50, 60))[1, 2]))"""
    ours = measure(risks, repeat=5)
    peer = measure_r(code, read_csv(path), packages=["FamEvent"], repeat=3)
    note = risks_note("Male carriers' risk at 50", ours.value["estimate"][0], peer)
    return faster(name, ours, "FamEvent", peer, target=target, note=note)


@job
def famevent_lynch():
    call = """penmodelEM(formula, parms = c(0.05, 2, 1, 3), data = adults, method = "mendelian",
        design = "pop+", q = 0.02)"""
    yield against_famevent("32 Lynch families", public_file("lynch_pedigrees.csv"), 18, call)


@job
def famevent_population():
    """Families found through an affected carrier: FamEvent's design "pop+", and our "proband"."""
    options = {"allele_frequency": 0.02, "tested": 1}
    study = bp.simulate("pedigrees", families=200, random_seed=1, **options)
    names = {"family": "famID", "id": "indID", "father": "fatherID", "mother": "motherID"}
    names |= {"age": "time", "affected": "status", "current_age": "currentage", "carrier": "mgene"}
    table = study.data.assign(gender=(study.data["sex"] == "M") * 1).drop(columns="sex")

    call = 'penmodel(formula, parms = c(0.01, 3, 0, 2), data = adults, design = "pop+")'
    name = f"200 families, all tested, true risk {study.risk(50)['truth'][0]:.1%}"
    with tempfile.TemporaryDirectory() as folder:
        table.rename(columns=names).to_csv(path := Path(folder, "families.csv"), index=False)
        yield against_famevent(name, path, 0, call, target=5, ascertainment="proband")


@job
def segregatr():
    """Each person is a liability class of their own, so both sides have the same likelihood."""
    data = bp.simulate("pedigrees", families=50, tested=0.5, random_seed=1).data
    rates = pd.DataFrame({"age": ["0-39", "40+"], "rate": [0.0002, 0.002]})

    def factors():
        known = bp.KnownPenetrance(allele_frequency=0.001, incidence=rates, hazard_ratio=8)
        return known.cosegregation(data)

    code = """value <- sum(sapply(split(d, d$family), function(f) {
        parent <- function(x) ifelse(is.na(x), 0, x)
        x <- ped(f$id, parent(f$father), parent(f$mother), 1 + (f$sex == "F"), reorder = FALSE)
        total <- outer(0.0002 * f$age + 0.0018 * pmax(f$age - 40, 0), c(1, 8, 8))
        hazard <- outer(ifelse(f$age < 40, 0.0002, 0.002), c(1, 8, 8))
        chance <- f$affected * hazard * exp(-total) + (1 - f$affected) * (1 - exp(-total))
        who <- function(rows) f$id[which(rows)]
        log(FLB(x, carriers = who(f$carrier == 1), noncarriers = who(f$carrier == 0),
                freq = 0.001, affected = who(f$affected == 1), proband = who(f$proband == 1),
                penetrances = chance, liability = seq_len(nrow(f))))
    }))"""
    ours = measure(factors, repeat=7)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "families.csv"), index=False)
        peer = measure_r(code, read_csv(path), packages=["segregatr"], repeat=3)
    note = f"Log Bayes factor of all: {np.log(ours.value['bayes_factor'].iloc[-1]):.2f}"
    note += f", and {peer.value[0]:.2f} in R" if peer else ""
    yield faster("Co-segregation in 50 families", ours, "segregatr", peer, note=note)


@job
def coxme():
    path = DATA / "many_variants.csv"
    data = bp.read_table(path)

    def fit_and_risks():
        formula = "carrier + (0 + carrier | variant)"
        fit = bp.Cohort(data, formula=formula, hazard_ratio="constant").fit_reference()
        return fit.summary(), fit.risk(AGES, by="variant")

    # coxme gives the variants' ratios, and no risks.
    code = """d$variant[is.na(d$variant) | d$variant == ""] <- d$variant[d$carrier == 1][1]
        fit <- coxme(Surv(age, affected) ~ carrier + (carrier | variant), data = d)
        value <- c(fixef(fit), sqrt(unlist(VarCorr(fit))))"""
    ours = measure(fit_and_risks, repeat=5)
    peer = measure_r(code, read_csv(path), packages=["coxme"], repeat=3)
    found = ours.value[0].loc[["carrier", "sd(carrier | variant)"], "estimate"]
    note = "Mean log hazard ratio and its SD: {:.2f} and {:.2f}".format(*found)
    note += "; in R {:.2f} and {:.2f}".format(*peer.value) if peer else ""
    yield faster("4,000 people with 40 pooled variants", ours, "coxme", peer, note=note)


@job
def penetrance():
    path, frequency, iterations = public_file("panelpro_pedigrees.csv"), 0.0004453125, 10
    code = f"""
import bayespen as bp
data = bp.read_pedigrees({str(path)!r})
model = bp.PedigreePenetrance(data, allele_frequency={frequency}, formula="carrier * sex")
fit = model.sample(random_seed=1, progressbar=False)
fit.risk({AGES}, by="sex")
value = dict(fit.diagnostics)
"""
    with tempfile.TemporaryDirectory() as empty:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={empty}", "NUMBA_CACHE_DIR": empty}
        ours = measure_python(code, env=caches)
    # One chain of the package's vignette. The chain of 20,000 iterations that it ships for the same
    # families gives the smallest effective sample size per iteration.
    setup = """
        renamed <- function(family) setNames(family, sub("^geno$", "Geno", names(family)))
        families <- lapply(test_fam2, renamed)  # its versions differ in that column's name
        data <- do.call(rbind, lapply(families, penetrance:::transformDF))
        priors <- penetrance:::makePriors(distribution_data_default, NULL, NULL,
          prior_params_default, risk_proportion_default, baseline_data_default)
        ess <- function(x) { fit <- ar(x); length(x) * var(x) * (1 - sum(fit$ar))^2 / fit$var.pred }
        value <- min(sapply(out_sim$combined_chains[1:8], ess)) / 20000"""
    chain = f"""capture.output(invisible(penetrance:::mhChain(
        seed = 1, n_iter = {iterations}, burn_in = 0, chain_id = 1, ncores = 1, data = data,
        twins = NULL, max_age = 94, baseline_data = baseline_data_default,
        prior_distributions = priors, prev = {frequency}, median_max = TRUE, BaselineNC = TRUE,
        var = c(0.1, 0.1, 2, 2, 5, 5, 5, 5), age_imputation = FALSE, imp_interval = 100,
        remove_proband = FALSE, sex_specific = TRUE)))"""
    peer = measure_r(chain, setup, packages=["penetrance"])
    ess, divergences = ours.value["min_ess"], ours.value["divergences"]
    yield faster(
        "Pedigree posterior, 130 families, per effective draw",
        ours / ess,
        "R penetrance",
        peer and peer / (iterations * peer.value[0]),
        note=f"ESS {ess:,.0f} in {ours.cpu:.0f} s, {divergences} divergences; imports and "
        f"compilation included. R is extrapolated from {iterations} iterations and its own chain",
    )
