"""Small-matrix algebra, conditioning and solvers that every kernel shares."""
