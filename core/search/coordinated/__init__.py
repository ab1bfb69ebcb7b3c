"""The local search over new banks, existing banks and regulators together."""
