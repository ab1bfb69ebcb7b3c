"""Choose the settings of switched banks' controls."""
