"""Checking results, and comparing them."""
