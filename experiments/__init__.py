"""Reproductions of the papers, and benchmarks: `python -m experiments --help`."""
