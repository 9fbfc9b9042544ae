"""Explicit Jacobians, and the damped systems that are built from them."""
