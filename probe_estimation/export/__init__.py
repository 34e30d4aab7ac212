"""Writing a filter as C99 source, for firmware."""

from probe_estimation.export.writer import export_c

__all__ = ["export_c"]
