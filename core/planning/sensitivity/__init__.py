"""The linearised power flow, which steers the search."""
