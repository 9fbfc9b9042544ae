"""Looking at a loss: whether it is sound, and its spectrum."""
