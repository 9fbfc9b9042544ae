"""Private implementation. Import from `krylax` and its public modules."""
