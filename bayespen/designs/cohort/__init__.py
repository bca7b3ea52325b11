"""Cohorts in which everyone is genotyped, such as biobanks."""
