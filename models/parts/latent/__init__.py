"""Jointly distributed latent errors: their parameters, density, draws and conditional means."""
