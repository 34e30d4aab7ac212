"""``probe-estimation reproduce``: every experiment, table and figure of the paper."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import typer

CONNECT_SECONDS = 10


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder, or an earlier one to resume.")],
    quick: Annotated[bool, typer.Option("--quick", help="A small version, whose figures are not the paper's.")] = False,
    robust: Annotated[bool, typer.Option(help="Also run the robust preset, which is not the paper's.")] = True,
    workers: Annotated[int | None, typer.Option(min=1, help="Threads. By default one for each core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Compute on this Dask scheduler.")] = None,
) -> None:
    """Reproduce the paper's tables and figures, with a report."""
    from probe_estimation.paper import reproduction

    with contextlib.nullcontext() if scheduler is None else _client(scheduler) as executor:
        print(reproduction.reproduce(out, quick=quick, robust=robust, workers=workers, executor=executor))


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise ValueError(
            "--scheduler needs Dask, which is not installed. Install it with: pip install 'dask[distributed]'"
        ) from error
    cure = "Give the address that `dask scheduler` prints."
    if not address.strip():  # Dask would start a cluster of its own.
        raise ValueError(f"--scheduler is empty. {cure}")
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"--scheduler {address} cannot be reached ({error}). {cure}") from error
    if not client.nthreads():
        client.close()
        raise ValueError(f"--scheduler {address} has no workers. Start some with `dask worker {address}`.")
    return client
