"""Published tables of rates by age."""
