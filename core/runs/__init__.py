"""Whole runs: studies, run folders, experiments and fleets."""
