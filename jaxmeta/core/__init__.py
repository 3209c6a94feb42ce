"""One trial as pure functions: spaces, problems, algorithms, the round and the solver."""
