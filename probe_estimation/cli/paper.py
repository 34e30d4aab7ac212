"""``probe-estimation compare`` and ``reproduce``: the paper's methods on one system, and all of its experiments."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import typer

from probe_estimation.cli.targets import PLOT_SUFFIXES, check_target


def compare(
    system: Annotated[str, typer.Argument(help="A registered system with a scenario, such as battery or terrain.")],
    rule: Annotated[str, typer.Option(help="The moment rule of every method.")] = "ekf2",
    noise: Annotated[float | None, typer.Option(help="The system's measurement_std. By default its own.")] = None,
    runs: Annotated[int, typer.Option(help="The number of simulated runs, the same for every method.")] = 1000,
    seed: Annotated[str, typer.Option(help="An integer, or 'paper' for the published random numbers.")] = "0",
    out: Annotated[Path | None, typer.Option(metavar="FILE.nc", help="Save every run's scores as netCDF.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw the errors (PNG, SVG or PDF).")] = None,
) -> None:
    """Compare F0 to F4, IPLF and robust on simulated runs."""
    from probe_estimation.paper import comparison
    from probe_estimation.results.files import save

    if seed != "paper" and not seed.isdecimal():
        raise ValueError(f"--seed is {seed!r}. Give an integer that is not negative, or paper.")
    check_target("--out", out)
    check_target("--plot", plot, PLOT_SUFFIXES)
    if out and plot and out.resolve() == plot.resolve():
        raise ValueError(f"--out and --plot are both {out}. Give each its own file.")
    results = comparison.run(system, rule, noise, runs, "paper" if seed == "paper" else int(seed))
    print(comparison.as_text(results, rule))
    if out:
        save(results, out)
    if plot:
        from probe_estimation.paper import figures

        figures.save_figure(figures.comparison(results, comparison.heading(results, rule)), plot)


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
