"""What several methods share: the line search, the stall test, the polish, and directions."""
