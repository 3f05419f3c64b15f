"""The variance engine: linearization and replication of any function of weighted sums."""
