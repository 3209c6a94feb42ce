"""Genetic algorithms, for one objective or several."""
