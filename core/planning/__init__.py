"""Candidates, prices, limits, load periods, controller settings and checks."""
