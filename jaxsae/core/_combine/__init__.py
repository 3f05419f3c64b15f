"""Estimates made from other estimates: composites, design MSEs and benchmarking."""
