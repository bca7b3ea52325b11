"""The hazard by genotype that the kin-cohort, cohort and pedigree designs share (Lee 2017).

    log hazard(t | genotype, person) = log λ0(t) + Σ terms

The designs differ only in how they sum over the unknown genotypes.
"""
