"""Read a case of any kind into self-contained OpenDSS scripts."""
