"""Reading a user's function: its trace, its identity, and what JAX would change in silence."""
