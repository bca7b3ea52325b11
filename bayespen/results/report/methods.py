"""A paragraph for a paper's methods, true to the options of one fit."""

import re

from bayespen.results.estimates import Estimates
from bayespen.results.labels import interval_name
from bayespen.results.uncertainty import Posterior, Uncertainty

_PRIOR = "prior for "
_PYMC = "PyMC (Abril-Pla et al. 2023)"

# The works that the paragraph may cite, under the words with which it cites them.
REFERENCES = {
    "Abril-Pla et al. 2023": "Abril-Pla O, Andreani V, Carroll C, et al. PyMC: a modern, and "
    "comprehensive probabilistic programming framework in Python. PeerJ Computer Science 2023; "
    "9: e1516.",
    "Bagiella and Rabinowitz 2000": "Bagiella E, Rabinowitz D. Estimating the distribution of age "
    "at onset from case-control family data. Statistica Sinica 2000.",
    "Elston and Stewart 1971": "Elston RC, Stewart J. A general model for the genetic analysis of "
    "pedigree data. Human Heredity 1971; 21: 523-542.",
    "Hoffman and Gelman 2014": "Hoffman MD, Gelman A. The No-U-Turn sampler: adaptively setting "
    "path lengths in Hamiltonian Monte Carlo. Journal of Machine Learning Research 2014; 15: "
    "1593-1623.",
    "Joly et al. 1998": "Joly P, Commenges D, Letenneur L. A penalized likelihood approach for "
    "arbitrarily censored and truncated data: application to age-specific incidence of dementia. "
    "Biometrics 1998; 54: 185-194.",
    "Lee et al. 2017": "Lee AJ, Marder K, Alcalay RN, et al. Estimation of genetic risk function "
    "with covariates in the presence of missing genotypes. Statistics in Medicine 2017.",
    "Minikel et al. 2016": "Minikel EV, Vallabh SM, Lek M, et al. Quantifying prion disease "
    "penetrance using large population control cohorts. Science Translational Medicine 2016; 8: "
    "322ra9.",
    "Wang et al. 2015": "Wang Y, Liang B, Tong X, et al. Efficient estimation of nonparametric "
    "genetic risk function with censored data. Biometrika 2015; 102: 515-532.",
    "Zucker and Gorfine 2019": "Zucker DM, Gorfine M. Fully nonparametric estimation of the "
    "marginal survival function based on case-control clustered data. Electronic Journal of "
    "Statistics 2019.",
}


def cited_in(text: str) -> list[str]:
    """The full reference of each work that `text` cites, in alphabetical order."""
    return sorted(reference for words, reference in REFERENCES.items() if words in text)


def methods_paragraph(fit: Estimates, ci_prob: float) -> str:
    """The data, the design's own sentences, how the fit was found, its limits and the software."""
    counts = re.sub(r"(?<=\w), ([\d,]+ onsets)", r", with \1", fit.description.get("data", ""))
    version = fit.versions.get("bayespen", "")
    given, has_ages = fit.curves.conditional_on, bool(fit.curves.parts())
    sentences = [
        counts and f"The analysis used {counts}.",
        fit.methods or _options(fit),
        _estimation(fit),
        _priors(fit),
        _limits(fit, ci_prob),
        f"Risks are net of death from other causes{given and f', given {given}'}." * has_ages,
        f"Computations used bayespen {version}".strip() + ".",
    ]
    return " ".join(filter(None, sentences))


def _options(fit: Estimates) -> str:
    """For a fit that was saved without its design's sentences."""
    options = [
        f"{name}: {text}"
        for name, text in fit.description.items()
        if name not in ("data", "columns") and not name.startswith(_PRIOR)
    ]
    return f"The model was {fit.model_name} ({'; '.join(options)})."


def _estimation(fit: Estimates) -> str:
    if fit.method == "map":
        return f"Estimates are the posterior mode, found with {_PYMC}."
    if fit.method == "prior":
        return f"The curves were drawn from the priors alone with {_PYMC}, and ignore the outcomes."
    if fit.method != "nuts" or not isinstance(fit.uncertainty, Posterior):
        return ""
    sizes, checks = fit.uncertainty.groups["posterior"].sizes, fit.diagnostics
    # A trace of the user's own may come from any sampler, and only NUTS records its energy.
    by_nuts = "energy" in fit.uncertainty.groups.get("sample_stats", ())
    sampler = " by the No-U-Turn sampler (Hoffman and Gelman 2014)" * by_nuts
    text = (
        f"The posterior was sampled in {_PYMC}{sampler}, with {sizes['chain']} chains of "
        f"{sizes['draw']:,} draws, and estimates are its means."
    )
    if {"max_r_hat", "min_ess", "divergences"} <= checks.keys():
        text += (
            f" The largest R-hat was {checks['max_r_hat']:.3f}, the smallest effective sample size "
            f"{checks['min_ess']:,.0f}, and {checks['divergences'] or 'no'} draws diverged."
        )
    return text


def _priors(fit: Estimates) -> str:
    priors = [
        f"{name.removeprefix(_PRIOR)} ~ {text.split('  ')[0]}"
        for name, text in fit.description.items()
        if name.startswith(_PRIOR)
    ]
    if "priors" in fit.description:
        return "The priors were those of a PyMC model that the authors wrote."
    if given := [prior for prior in priors if not prior.endswith("Flat")]:
        others = " The others were flat." * (len(given) < len(priors))
        return f"The priors were {'; '.join(given)}.{others}"
    return "The priors were flat." if priors or fit.method == "map" else ""


def _limits(fit: Estimates, ci_prob: float) -> str:
    if type(fit.uncertainty) is Uncertainty:
        return ""
    return f"Results are given with {interval_name(fit.uncertainty, ci_prob)}."
