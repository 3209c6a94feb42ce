"""Keepers are shown each evaluated batch, and say what a trial's answer is."""
