"""Measures the methods side by side, for docs/comparison.md and docs/advice.md."""
