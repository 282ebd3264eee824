"""The back end for stock models: Numba kernels for the likelihood and its derivatives."""
