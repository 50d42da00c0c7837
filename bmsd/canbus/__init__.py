"""Databases, decoding, the link, output frames and polling."""
