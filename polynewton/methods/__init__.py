"""The algorithms that a user can call by name."""
