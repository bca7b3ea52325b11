"""Penetrance from a variant's counts in cases and in the population."""
