"""Recordings of a CAN bus, in the formats that loggers write."""
