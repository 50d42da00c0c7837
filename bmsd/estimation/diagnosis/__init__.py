"""Which inputs and settings can be believed."""
