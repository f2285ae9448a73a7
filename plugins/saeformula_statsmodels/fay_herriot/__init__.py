"""The Fay-Herriot model by empirical best linear unbiased prediction."""

from .declaration import backend

__all__ = ["backend"]
