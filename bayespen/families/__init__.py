"""Read a table of pedigrees, and plan the sums over its genotypes, for fits and for counselling."""
