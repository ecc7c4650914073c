"""Multi-frame super-resolution and segmentation from scribbles, after Xiao and Chen."""

from sknnqp.imaging._segment import segment
from sknnqp.imaging._super_resolve import super_resolve

__all__ = ["segment", "super_resolve"]

segment.__module__ = super_resolve.__module__ = __name__
