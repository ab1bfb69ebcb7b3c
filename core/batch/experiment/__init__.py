"""Many seeded searches of a study, and their statistics."""
