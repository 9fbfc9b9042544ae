"""Linear algebra on pytrees that knows only `v -> Av`."""
