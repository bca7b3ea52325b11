"""A smooth hazard by penalized likelihood, for any censoring and truncation (Joly 1998)."""
