"""Judging finished trials: whether their best points can be trusted as answers."""
