"""Simulated studies whose true curves are known."""
