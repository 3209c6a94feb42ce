"""Comparisons for the tests that run in both precisions."""

import jax
import numpy as np


def by_precision(float64, float32):
    return float64 if jax.enable_x64.value else float32


def assert_close(actual, desired, rtol=1e-7, atol=0):
    """Within these tolerances in float64, and in float32 also within a hundred roundings."""
    rtol, atol = by_precision((rtol, atol), (max(rtol, 1e-5), max(atol, 1e-6)))
    np.testing.assert_allclose(actual, desired, rtol, atol)
