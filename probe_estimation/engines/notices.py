"""Warnings about how a model is run, each given once for the whole model."""

import contextlib
from collections.abc import Callable, Iterator

from probe_estimation.core.errors import warn


class Notices:
    """Says each kind of thing once, so that both of a model's equations can report the same trouble."""

    def __init__(self, say: Callable[[str], None] = warn) -> None:
        self.say = say
        self._given: set[str] = set()
        self._held_back = False

    def once(self, topic: str, message: str) -> None:
        """Warn, unless that has been done on this topic."""
        if topic not in self._given and not self._held_back:
            self._given.add(topic)
            self.say(message)

    def untraceable(self, reason: str, consequence: str, *, approximate: bool = False) -> None:
        """Warn that something cannot be traced. That derivatives are approximate is news even after that."""
        self.once("approximate" if approximate else "slower", f"{consequence}, because {reason}.")
        if not self._held_back:
            self._given.add("slower")

    @contextlib.contextmanager
    def held_back(self) -> Iterator[None]:
        """Say nothing for a while."""
        before, self._held_back = self._held_back, True
        try:
            yield
        finally:
            self._held_back = before
