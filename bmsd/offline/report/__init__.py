"""Evaluations as a table for the terminal, a CSV file and a page with plots."""
