"""Read files, and turn named columns into checked arrays."""
