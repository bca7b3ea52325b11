"""Whole pedigrees: the posterior against R penetrance, and the growth of both solvers."""

import tempfile
from functools import partial

import bayespen as bp
from benchmarks.harness import (
    faster,
    job,
    measure,
    measure_python,
    measure_r,
    public_file,
    scaling,
    within,
)

PEOPLE_PER_FAMILY = 15
MLH1_FREQUENCY = 0.0004453125
R_ITERATIONS = 10
# Effective draws per CPU second, from an earlier run of the R code below on another machine.
R_RATE_ON_RECORD = 0.002

# One chain of the package's vignette, in this process. The chain of 20,000 iterations that it
# ships for the same families gives the smallest effective sample size per iteration.
R_SETUP = f"""
families <- lapply(test_fam2, function(family) within(family, Geno <- geno))
data <- do.call(rbind, lapply(families, penetrance:::transformDF))
priors <- penetrance:::makePriors(distribution_data_default, NULL, NULL, prior_params_default,
                                  risk_proportion_default, baseline_data_default)
ess <- function(x) {{ fit <- ar(x); length(x) * var(x) * (1 - sum(fit$ar))^2 / fit$var.pred }}
value <- min(sapply(out_sim$combined_chains[1:8], ess)) / 20000
chain <- function() capture.output(invisible(penetrance:::mhChain(
  seed = 1, n_iter = {R_ITERATIONS}, burn_in = 0, chain_id = 1, ncores = 1, data = data,
  twins = NULL, max_age = 94, baseline_data = baseline_data_default, prior_distributions = priors,
  prev = {MLH1_FREQUENCY}, median_max = TRUE, BaselineNC = TRUE,
  var = c(0.1, 0.1, 2, 2, 5, 5, 5, 5), age_imputation = FALSE, imp_interval = 100,
  remove_proband = FALSE, sex_specific = TRUE)))
"""


def simulated(people, **options):
    families = people // PEOPLE_PER_FAMILY
    return bp.simulate("pedigrees", families=families, random_seed=1, **options).data


def sample(model, **options):
    return model.sample(random_seed=1, progressbar=False, **options)


def compile_first():
    sample(bp.PedigreePenetrance(simulated(300), allele_frequency=0.01), draws=10, tune=10)


@job
def effective_draws():
    path = public_file("panelpro_pedigrees.csv")
    code = f"""
import bayespen as bp
data = bp.read_pedigrees({str(path)!r})
model = bp.PedigreePenetrance(data, allele_frequency={MLH1_FREQUENCY}, formula="carrier * sex")
value = model.sample(random_seed=1, progressbar=False).diagnostics
"""
    with tempfile.TemporaryDirectory() as empty:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={empty}", "NUMBA_CACHE_DIR": empty}
        cold = measure_python(code, env=caches)
    peer = measure_r("chain()", R_SETUP, packages=["penetrance"])
    if peer is None:
        against, peer = "R penetrance, on record", cold / cold.cpu / R_RATE_ON_RECORD
    else:
        against, peer = "R penetrance", peer / (R_ITERATIONS * peer.value[0])
    ess, divergences = cold.value["min_ess"], cold.value["divergences"]
    note = (
        f"ESS {ess:,.0f} in {cold.cpu:.0f} s, {divergences} divergences; imports and compilation "
        f"included. R is extrapolated from {R_ITERATIONS} iterations and its bundled chain"
    )
    name = "Pedigree posterior, 130 families, per effective draw"
    yield faster(name, cold / ess, against, peer, target=2000, note=note)


@job
def posterior():
    compile_first()
    for ages, decimals in [("ages to a tenth of a year", 1), ("all ages distinct", None)]:
        data = simulated(500 * PEOPLE_PER_FAMILY, decimals=decimals)
        build = measure(partial(bp.PedigreePenetrance, data, allele_frequency=0.01))
        fit = measure(partial(sample, build.value))
        checks = "ESS {min_ess:,.0f}, {divergences} divergences".format(**fit.value.diagnostics)
        note = f"{len(data):,} people; {checks}"
        name = f"Pedigree posterior, 500 families, {ages}"
        yield within(name, fit, cpu_seconds=60, build=build, note=note)


@job
def both_cores():
    compile_first()
    model = bp.PedigreePenetrance(simulated(200 * PEOPLE_PER_FAMILY), allele_frequency=0.01)
    one, chosen = (measure(partial(sample, model, cores=cores)) for cores in (1, None))
    note = f"Wall time is {one.wall / chosen.wall:.1f} times as long with cores=1"
    yield within(
        "Pedigree posterior, 200 families, on the cores that it chooses", chosen, note=note
    )


@job
def posterior_growth():
    def prepare(people):
        model = bp.PedigreePenetrance(simulated(people), allele_frequency=0.01)
        return lambda: sample(model, chains=1, tune=200, draws=200)

    compile_first()
    yield scaling("Pedigree posterior, one short chain", prepare, (3_000, 30_000), repeat=1)


@job
def growth():
    def prepare(people):
        data = simulated(people, decimals=None)
        options = {"allele_frequency": 0.01, "interior_knots": 4}
        return lambda: bp.PedigreePenetrance(data, **options).fit_reference()

    prepare(1500)()
    yield scaling(
        "Pedigree building and maximum likelihood, all ages distinct",
        prepare,
        repeat=1,
        note="4 interior knots",
    )
