"""Search for the best plan. The only code that imports deap."""
