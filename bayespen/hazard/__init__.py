"""The hazard by genotype that the kin-cohort and pedigree designs share (Lee 2017, equation 1).

    hazard(t | genotype x, covariates) = λ0(t) · exp(Σ x_k·β_k(t) + z(x, covariates)'γ)

The designs differ only in how they sum over the unknown genotypes.
"""
