"""Handing pieces to threads, or to someone else's scheduler, and showing the progress."""

import contextlib
import itertools
import pickle
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle

from probe_estimation.engines.scan import usable_cores
from probe_estimation.studies.piece import Finished, Piece


def _compute_pickled(piece: bytes) -> Finished:
    return pickle.loads(piece).compute()


def completed(
    pieces: Sequence[Piece], workers: int | None, executor: Any
) -> Generator[tuple[Piece, Finished], None, None]:
    """Yield each piece with its findings, in the order of completion."""
    if executor is None:
        workers = min(workers or usable_cores(), len(pieces))
        if workers <= 1:
            yield from ((piece, piece.compute()) for piece in pieces)
            return
        with ThreadPoolExecutor(workers) as pool:
            yield from _in_flight(pieces, lambda piece: pool.submit(piece.compute), 2 * workers)
        return
    if isinstance(executor, ThreadPoolExecutor):  # Threads share the model, so it need not pickle.
        yield from _in_flight(pieces, lambda piece: executor.submit(piece.compute), 2 * (workers or usable_cores()))
        return
    if hasattr(executor, "get_executor"):  # a Dask client
        workers = workers or sum(executor.nthreads().values())
        executor = executor.get_executor(pure=False)
    # By value, so that a rule or a model defined in a notebook reaches other processes.
    submit = lambda piece: executor.submit(_compute_pickled, cloudpickle.dumps(piece))
    yield from _in_flight(pieces, submit, 2 * (workers or usable_cores()))


def _in_flight(
    pieces: Sequence[Piece], submit: Callable[[Piece], Future[Finished]], limit: int
) -> Iterator[tuple[Piece, Finished]]:
    """Keep only so many pieces submitted, so that results cannot pile up faster than they are stored."""
    waiting = iter(pieces)
    pending: dict[Future[Finished], Piece] = {}
    try:
        while True:
            pending |= {submit(piece): piece for piece in itertools.islice(waiting, limit - len(pending))}
            if not pending:
                return
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


@contextlib.contextmanager
def progress_bar(description: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar on standard error. By default it shows only on a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if show is None else show):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(escape(description), total=total)
        yield lambda amount: progress.advance(task, amount)
