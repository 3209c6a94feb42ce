"""External functions: their calls, the workers that make them, and the log of their results."""
