"""The stages for models that are not shown convex: starts, local search, and leaving saddles."""
