"""The estimator over recorded logs, one or many."""
