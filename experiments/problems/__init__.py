"""Models and losses that several experiments and the tests use."""
