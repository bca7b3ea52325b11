"""`observe`, under its earlier name."""

from bayespen.inference.pymc_model import observe as observe
