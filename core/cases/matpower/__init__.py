"""Read a MATPOWER case."""
