"""The experiments of the four sources, one command a file."""
