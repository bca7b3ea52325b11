"""Penetrance from whole pedigrees, with everyone's genotype summed out jointly."""
