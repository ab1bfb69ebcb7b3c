"""The map of the feeder."""
