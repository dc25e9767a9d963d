"""The steps of classical estimators, with their influence functions."""
