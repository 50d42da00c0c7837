"""Learning a pack without labels: its memory, the fit, and the library of curves that gives the scale."""
