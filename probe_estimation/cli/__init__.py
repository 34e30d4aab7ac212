"""The ``probe-estimation`` command. Each subcommand imports the library only when it runs, so --help is quick."""

import io
import sys
import warnings
from typing import Annotated

import typer

from probe_estimation.cli.jobs import export, filter_log, fit
from probe_estimation.cli.list_plugins import plugins
from probe_estimation.cli.paper import compare, reproduce
from probe_estimation.cli.starters import example, init

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(example)
app.command()(init)
app.command("filter")(filter_log)
app.command()(fit)
app.command()(plugins)
app.command()(compare)
app.command()(reproduce)
app.command()(export)


def _show_version(wanted: bool) -> None:
    if wanted:
        from probe_estimation.registry.plugins import library_version

        typer.echo(f"probe-estimation {library_version()}")
        raise typer.Exit


@app.callback()
def _about(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Nonlinear Kalman filtering with probe sets."""


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    """Run the command line, reporting bad input in one line rather than a traceback."""
    warnings.showwarning = _show_warning
    # A console or a pipe in a legacy code page, as on Windows, shows what it lacks as an escape such as \u03b8.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app()
    except (ValueError, TypeError, OSError, MemoryError) as error:
        sys.exit(f"Error: {error}")
