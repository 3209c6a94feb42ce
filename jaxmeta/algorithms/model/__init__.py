"""Searches that choose each point with a model of all the earlier ones."""
