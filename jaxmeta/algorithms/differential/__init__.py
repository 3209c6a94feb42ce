"""Differential evolution and its variants."""
