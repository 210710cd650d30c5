"""From a typed tree to the canonical form that the methods solve."""
