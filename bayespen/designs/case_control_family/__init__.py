"""Case-control family studies: the relatives of probands with and without the disease."""
