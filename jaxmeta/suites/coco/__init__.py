"""The BBOB functions of the COCO platform."""

from .suite import bbob

__all__ = ["bbob"]
