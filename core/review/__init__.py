"""What is said about a verified plan: its figures, economics and engineering checks."""
