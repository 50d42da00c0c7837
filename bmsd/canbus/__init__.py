"""DBCs, signal mapping, the 1 Hz sampler, output frames and the link."""
