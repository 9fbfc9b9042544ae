"""Objectives, their linearization, and curvature products."""
