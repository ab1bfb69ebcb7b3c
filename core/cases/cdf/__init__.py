"""Read a case in the IEEE Common Data Format."""
