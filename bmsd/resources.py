"""Where the shipped DBC and models are."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
# A wheel carries them inside the package; a checkout keeps them at its top level.
_ROOT = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent

DBC_PATH = _ROOT / "dbc" / "bmsd.dbc"
MODELS_DIRECTORY = _ROOT / "models"
