"""The terms that add up to the log hazard ratio, one kind to a file."""
