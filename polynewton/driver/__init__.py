"""Runs a method: stopping, limits, history, stages and the status."""
