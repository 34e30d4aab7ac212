"""``probe-estimation compare``: the paper's methods and ``robust`` on paired runs of one system."""

from pathlib import Path
from typing import Annotated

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

        figures.save(figures.comparison(results, comparison.heading(results, rule)), plot)
