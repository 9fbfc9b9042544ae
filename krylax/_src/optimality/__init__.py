"""Whether a point is a minimum, judged apart from the optimizer that found it."""
