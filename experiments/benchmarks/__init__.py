"""The rows of `python -m experiments benchmark`."""
