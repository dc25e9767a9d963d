"""Predictions, residuals, marginal effects and a model's own effects."""
