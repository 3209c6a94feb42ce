"""Stored runs: their identity, how they are loaded and resumed, and the migrations of old ones."""
