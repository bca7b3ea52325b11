"""The fast route to a posterior, and all that leans on PyTensor's, Numba's or nutpie's insides.

If any of it fails, `inference/nuts.py` says so and calls `pm.sample`.
"""
