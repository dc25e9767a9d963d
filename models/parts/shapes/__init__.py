"""Shapes of a continuous error: monotone maps to a normal score."""
