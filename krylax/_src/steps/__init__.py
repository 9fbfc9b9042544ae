"""The methods that `minimize` can step, behind one interface."""
