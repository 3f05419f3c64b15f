"""The inputs of the pandas API, and every check on them."""
