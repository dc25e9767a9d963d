"""Tables of several results: one grid, and its exports."""
