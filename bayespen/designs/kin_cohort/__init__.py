"""Kin-cohort studies (Wang 2015, Lee 2017): relatives whose genotypes are mostly unknown."""
