"""Frames to one sample a second, and back."""
