"""The Python side of a kernel's calls."""

import ctypes
from collections.abc import Callable, Sequence

import numpy as np

ANSWERED = 0x5EED  # Any other reply, such as what ctypes leaves after an interrupt, stops the kernel.


class Callback:
    """A C function that answers a kernel's call by its number, and keeps an error until the kernel has returned."""

    def __init__(self, answers: Sequence[Callable[[], None]]) -> None:
        errors: list[BaseException] = []

        def answer(number: int) -> int:
            try:
                answers[number]()
            except BaseException as error:
                errors.append(error)
                return 0
            return ANSWERED

        self._errors, self._function = errors, ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(answer)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value

    def guarded(self, launch: Callable[[], int]) -> Callable[[], None]:
        """Wrap a kernel's launch, to raise whatever stopped it."""

        @np.errstate(all="ignore")  # Results report non-finite runs themselves.
        def run() -> None:
            if not launch():
                raise self._errors.pop() if self._errors else KeyboardInterrupt

        return run
