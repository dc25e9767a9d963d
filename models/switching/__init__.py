"""Endogenous switching regression."""
