"""Asking a pack that only answers. Its replies are decoded like any other frames."""
