"""Mendelian probabilities, pedigree structure and peeling."""
