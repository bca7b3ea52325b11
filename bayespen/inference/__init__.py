"""Priors, compiling, MAP, NUTS and resampling. Importing this package imports nothing."""
