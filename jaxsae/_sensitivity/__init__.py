"""Derivatives of results with respect to their inputs, and what they are good for."""
