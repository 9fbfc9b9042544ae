"""How far to go: acceptance, damping, radius, bounds, rate and batch size."""
