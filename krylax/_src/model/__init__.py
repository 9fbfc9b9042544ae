"""A loss as a few compiled functions of a flat vector, which are kept while it is unchanged."""
