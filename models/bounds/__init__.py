"""Bounds on an effect, where a model of selection would take more than the data can give."""
