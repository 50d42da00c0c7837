"""Database files to messages and signals."""
