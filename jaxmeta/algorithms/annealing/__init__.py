"""Searches of a single point that accept some rises."""
