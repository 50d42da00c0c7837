"""Measures the methods side by side, and writes docs/comparison.md: `python -m tests.comparison`."""
