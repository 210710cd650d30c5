"""The experiments of the five papers, written in the model language."""
