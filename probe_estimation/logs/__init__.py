"""Reading recorded logs, as people and instruments really save them."""

from probe_estimation.logs.reader import read_log

__all__ = ["read_log"]
