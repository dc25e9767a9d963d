"""Copulas: ways for a selection error and an outcome's error to depend on each other."""
