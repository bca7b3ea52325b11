"""The study designs, one folder each."""
