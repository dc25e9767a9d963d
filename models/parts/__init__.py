"""What the models share. Nothing here knows of any one model."""
