"""Short, complete applications. Each has its `MODEL` at the top, and a `run` that solves it and draws a figure."""
