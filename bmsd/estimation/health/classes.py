"""The five SOH classes."""

CLASSES = 5
CLASS_WIDTH = 0.05
NETWORKS = 4  # the fourth also serves class 5


def soh_class(soh: float) -> int:
    """1 to 5. A figure on an edge belongs to the older class."""
    return min(max(int((1 - soh) / CLASS_WIDTH + 1e-9) + 1, 1), CLASSES)
