"""Metrics and preconditioners, one kind a file."""
