"""The `pm.Model` of a problem, and the `DataTree` of a result."""
