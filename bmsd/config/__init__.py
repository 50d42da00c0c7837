"""The configuration file."""

from bmsd.config.loader import load_config
from bmsd.config.schema import Config, PackConfig

__all__ = ["Config", "PackConfig", "load_config"]
