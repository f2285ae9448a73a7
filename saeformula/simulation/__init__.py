"""`simulate`: how designs and estimators fare together, over many samples from a known population."""

from .running import simulate

__all__ = ["simulate"]
