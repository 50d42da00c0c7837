"""Signs that a signal is read wrongly, though its frames decode. They are reported, and never acted on."""

from bmsd.canbus.decoding.suspicion.watch import Watch

__all__ = ["Watch"]
