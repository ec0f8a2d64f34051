"""Box tests, and the search for them in training."""
