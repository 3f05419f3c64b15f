"""Multi-phase forest inventories, after Mandallaz."""
