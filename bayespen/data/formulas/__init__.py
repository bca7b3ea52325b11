"""Formulas, the covariates that they make, and the populations that tables are asked for."""
