"""Many feeders and one budget."""
