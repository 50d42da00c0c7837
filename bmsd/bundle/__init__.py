"""A model folder: a manifest and ONNX files."""

from bmsd.bundle.load import Bundle, load_bundle

__all__ = ["Bundle", "load_bundle"]
