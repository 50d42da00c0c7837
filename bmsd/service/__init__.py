"""The daemon: a thin asyncio loop that owns the sockets, the clock and the saved state."""
