"""`minimize`, and what it adds to the optimizers."""
