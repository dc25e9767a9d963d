"""One folder a model, and in `parts` what they share."""
