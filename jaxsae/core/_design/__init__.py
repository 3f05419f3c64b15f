"""Design-based estimators, each a function of weighted sums."""
