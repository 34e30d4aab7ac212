"""Sizes beyond which a file is refused, all far above those of a real log."""

FILE_BYTES = 8 * 2**30
COLUMNS = 10_000
LINE_CHARACTERS = 1_000_000
VALUES = 500_000_000


def check_limit(count: int, limit: int, what: str, cure: str) -> None:
    """Refuse a `count` of `what` that is above `limit`."""
    if count > limit:
        raise ValueError(f"{count:,} {what} are more than the limit of {limit:,}. {cure}")
