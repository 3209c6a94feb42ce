"""Evolution strategies, which learn a distribution."""
