"""Two ways to drive the round for a batch of trials: in a compiled loop, or from the host."""
