"""Whole computations, from padded arrays to estimates and errors, with no labels.

A task is a pytree. With NumPy arrays in it, it runs from the host in chunks, with progress. Traced,
the same code is one JAX program, which is how sensitivities and simulations use it.
"""
