"""A trainer for each of the papers' other methods."""
