"""Translate a bus-branch network into OpenDSS scripts."""
