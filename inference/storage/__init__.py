"""The file of a saved fit. docs/saved-fits.md specifies its format."""
