"""The error bars of a fit, and its report."""
