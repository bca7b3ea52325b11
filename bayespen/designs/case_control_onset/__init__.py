"""The distribution of onset age from cases and controls (Bagiella and Rabinowitz 2000)."""
