"""Handing pieces to threads, or to someone else's scheduler."""

import itertools
import pickle
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle

from probe_estimation.problem.scan import usable_cores
from probe_estimation.studies.piece import Finished, Piece


def _compute_pickled(piece: bytes) -> Finished:
    return pickle.loads(piece).compute()


def completed(
    pieces: Sequence[Piece], workers: int | None, executor: Any
) -> Generator[tuple[Piece, Finished], None, None]:
    """Yield each piece with its findings, in the order of completion."""
    if hasattr(executor, "get_executor"):  # a Dask client
        workers = workers or sum(executor.nthreads().values())
        executor = executor.get_executor(pure=False)
    workers = workers or usable_cores()
    if executor is not None:
        yield from _in_flight(pieces, executor, workers)
    elif min(workers, len(pieces)) > 1:
        with ThreadPoolExecutor(workers) as pool:
            yield from _in_flight(pieces, pool, workers)
    else:
        yield from ((piece, piece.compute()) for piece in pieces)


def _submit(piece: Piece, executor: Executor) -> Future[Finished]:
    if isinstance(executor, ThreadPoolExecutor):  # Threads share the model, so it need not pickle.
        return executor.submit(piece.compute)
    # By value, so that a rule or a model defined in a notebook reaches other processes.
    return executor.submit(_compute_pickled, cloudpickle.dumps(piece))


def _in_flight(pieces: Sequence[Piece], executor: Executor, workers: int) -> Iterator[tuple[Piece, Finished]]:
    """Keep two pieces submitted for each worker, so that results cannot pile up faster than they are stored."""
    waiting = iter(pieces)
    pending: dict[Future[Finished], Piece] = {}
    try:
        while True:
            for piece in itertools.islice(waiting, 2 * workers - len(pending)):
                pending[_submit(piece, executor)] = piece
            if not pending:
                return
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()
