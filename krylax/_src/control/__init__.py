"""How far to go: acceptance, damping, radius, batch size, stopping."""
