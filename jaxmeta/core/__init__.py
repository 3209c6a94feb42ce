"""One trial as pure functions: algorithms, the round, the stop rule and `Solver`."""
