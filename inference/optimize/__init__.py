"""Newton's method, the search for maxima, and covariances."""
