"""The local search and the surrogate that guide the genetic algorithm."""
