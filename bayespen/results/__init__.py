"""Fits, their intervals, plots and files. Nothing here knows a study design."""
