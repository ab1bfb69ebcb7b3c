"""EPRI's own OpenDSS, which solves an export a second time in a process of its own."""
