"""Models as people in several fields write them, each raced against the best tool at hand."""
