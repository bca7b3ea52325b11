"""Other programs' pedigree layouts, recoded to our roles."""
