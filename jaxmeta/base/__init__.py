"""What everything else builds on: errors, settings, random draws, kernels and cache keys."""
