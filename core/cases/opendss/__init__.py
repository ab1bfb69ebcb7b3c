"""Read a user's OpenDSS model."""
