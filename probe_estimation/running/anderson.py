"""Anderson acceleration of a damped fixed-point iteration. Tracks and their steps have shape (step, n, run)."""

import collections

import numpy as np

from probe_estimation.core.control import Array

MEMORY = 8


class Anderson:
    """Remembers the latest steps that were proposed, and those that were taken."""

    def __init__(self) -> None:
        self._history = collections.deque[tuple[Array, Array]](maxlen=MEMORY)

    def remember(self, proposed: Array, taken: Array) -> None:
        """Note one iteration."""
        self._history.append((proposed, taken))

    def step(self, proposed: Array, share: Array, scale: Array) -> Array:
        """Return the step to the blend of the latest tracks whose proposal would be least, plus a share of that."""
        earlier, taken = (np.array(each) for each in zip(*self._history, strict=True))
        changes = np.diff([*earlier, proposed], axis=0)
        columns = np.nan_to_num(changes / scale).reshape(len(changes), -1, len(share)).T
        target = np.nan_to_num(proposed / scale).reshape(-1, len(share)).T
        weights = (np.linalg.pinv(columns, rtol=1e-8) @ target[..., None])[..., 0]
        return share * proposed - np.einsum("rm,msnr->snr", weights, taken + share * changes)
