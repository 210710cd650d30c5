"""The route for convex models with an exact prox: working sets around proximal Newton steps."""
