"""Finding, checking and reading the data sets."""
