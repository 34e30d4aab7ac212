"""Traced arrays: unrolled into a symbol for each entry, or kept whole as one expression or block."""
