"""Sizes beyond which a file is refused, all far above those of a real log."""

from probe_estimation.core.capacity import check_memory

FILE_BYTES = 8 * 2**30
COLUMNS = 10_000
LINE_CHARACTERS = 1_000_000
VALUES = 500_000_000
FEWER = "Ask for fewer columns, or for a part with first_row= and last_row=."


def check_limit(count: int, limit: int, what: str, cure: str) -> None:
    """Refuse a `count` of `what` that is above `limit`."""
    if count > limit:
        raise ValueError(f"{count:,} {what} are more than the limit of {limit:,}. {cure}")


def check_values(count: int) -> None:
    """Refuse to read more values than the limit, or than fit in memory."""
    check_limit(count, VALUES, "values", FEWER)
    check_memory(8 * count, f"{count:,} values of this log", FEWER)
