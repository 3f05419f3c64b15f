"""Benchmarks of jaxsae beside its peers. Run `python -m benchmarks --help` from the root."""
