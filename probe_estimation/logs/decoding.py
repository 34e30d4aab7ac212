"""From bytes to lines of text."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from probe_estimation.logs import limits
from probe_estimation.logs.cells import fold

Opener = Callable[[], IO[bytes]]  # Text is read more than once, each time from its start.

SAMPLE_BYTES = 2**18
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
BYTE_ORDERS = {"utf-32": ("utf-32-le", "utf-32-be"), "utf-16": ("utf-16-le", "utf-16-be"), "utf-8": ("utf-8",)}
WESTERN = "cp1252"
CODE_PAGES = (WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "gbk", "cp932", "cp949", "cp950", "cp850")


def first_bytes(path: Path) -> bytes:
    """Return the bytes that announce a file's format."""
    with path.open("rb") as file:
        return file.read(128)


def unpacked(path: Path) -> Any:
    """Open a file's bytes, through whichever compression its first bytes announce."""
    if (start := first_bytes(path)).startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if len(names) != 1:
                raise ValueError(f"this archive holds {len(names)} files. Unpack it, and give one of them.")
            return archive.open(names[0])
    packers: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma, b"BZh" + start[3:4] + b"1AY&SY": bz2}
    return next((packer.open for mark, packer in packers.items() if start.startswith(mark)), open)(path, "rb")


def detect_encoding(opener: Opener, names: Sequence[str]) -> str:
    """Find the encoding. Code pages agree on numbers, so only the column `names` can tell them apart."""
    with opener() as file:
        sample = file.read(SAMPLE_BYTES)
    for encoding, orders in BYTE_ORDERS.items():
        if sample.startswith(tuple(map("\ufeff".encode, orders))):
            return encoding

    start = sample[:1024]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if sum(byte < 9 for byte in start.rstrip(b"\0")) > max(len(start) / 50, 8):
        raise ValueError("this is no known kind of log. Save it as CSV, or pass encoding= if it is text.")

    # The incremental decoder forgives a character that the end of the sample cuts in two.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(sample)
    broken = text.count("\ufffd")
    if not broken:
        return "utf-8"
    sound = len(text) - len(text.encode("ascii", "ignore")) - broken
    candidates = ("utf-8", *CODE_PAGES) if sound >= broken else (*CODE_PAGES, "utf-8")
    telling = [fold(name) for name in names if not name.isascii()]
    return max(candidates, key=lambda each: sum(name in fold(sample.decode(each, "replace")) for name in telling))


def read_lines(opener: Opener, encoding: str) -> Iterator[str]:
    """Stream the lines of a file, with any kind of line end turned into a line feed."""
    limit, done = limits.LINE_CHARACTERS, 0
    # A byte that does not decode becomes U+FFFD, which is harmless in a note and refused in a number.
    with io.TextIOWrapper(opener(), encoding, errors="replace") as file:
        while text := file.read(2**16) + file.readline(limit + 1):
            lines = (text if done else text.lstrip("\ufeff")).removesuffix("\n").split("\n")
            done += len(lines)
            limits.check_limit(file.buffer.tell(), limits.FILE_BYTES, "unpacked bytes", "Split the log.")
            if len(lines[-1]) > limit:
                raise ValueError(f"row {done} is longer than the limit of {limit:,} characters for a log.")
            yield from [line + "\n" for line in lines]
