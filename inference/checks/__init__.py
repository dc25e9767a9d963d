"""Tests and checks of a finished fit."""
