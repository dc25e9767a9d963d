"""Plain records: what an estimator is given, and what it returns."""
