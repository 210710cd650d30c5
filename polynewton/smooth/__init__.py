"""Smooth losses, and their sum."""
