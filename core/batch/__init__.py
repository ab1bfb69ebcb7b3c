"""Many studies at once: fleets and experiments."""
