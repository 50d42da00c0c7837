"""Sample in, Estimate out. No I/O and no clock."""
