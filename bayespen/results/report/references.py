"""The works that a methods paragraph may cite, under the words with which it cites them."""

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
    "Wang et al. 2015": "Wang Y, Liang B, Tong X, et al. Efficient estimation of nonparametric "
    "genetic risk function with censored data. Biometrika 2015; 102: 515-532.",
    "Zucker and Gorfine 2019": "Zucker DM, Gorfine M. Fully nonparametric estimation of the "
    "marginal survival function based on case-control clustered data. Electronic Journal of "
    "Statistics 2019.",
}


def cited_in(text: str) -> list[str]:
    """The full reference of each work that `text` cites, in alphabetical order."""
    return sorted(reference for words, reference in REFERENCES.items() if words in text)
