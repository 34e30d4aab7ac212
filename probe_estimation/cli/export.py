"""``probe-estimation export``: write a filter as C."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from probe_estimation.running.pipeline import Pipeline


def export(
    config: Annotated[str, typer.Argument(metavar="JOB.toml|SYSTEM", help="A job, or a registered system.")],
    out: Annotated[str, typer.Option(metavar="PATH", help="Write PATH.c and PATH.h.")],
    preset: Annotated[str | None, typer.Option(help="In place of the job's stages. For a system, F4.")] = None,
    rule: Annotated[str | None, typer.Option(help="In place of the job's rule. For a system, ckf.")] = None,
    name: Annotated[str | None, typer.Option(help="What C identifiers start with. By default as PATH.")] = None,
    precision: Annotated[
        str | None, typer.Option(metavar="double|single", help="In place of the job's. By default double.")
    ] = None,
) -> None:
    """Write a filter as a C99 source file and header."""
    from probe_estimation.export import export_c

    is_job = config.lower().endswith(".toml") or Path(config).is_file()
    problem = _job(config) if is_job else _system(config)
    problem["pipeline"] = _changed(problem["pipeline"], preset, rule)
    problem |= {key: value for key, value in {"name": name, "precision": precision}.items() if value is not None}
    for path in export_c(**problem, path=out):
        typer.echo(path)


def _job(path: str) -> dict[str, Any]:
    from probe_estimation.jobs import load_job

    job = load_job(path)
    if job.prior is None:
        raise ValueError(
            f"{path}: the C filter needs a prior to start from, and has no log to find one in. Add [prior]."
        )
    # A model that does not name its inputs has as many as the job has columns for.
    u = [1.0] * len(job.model.inputs or job.logs[0].supplied("inputs")) or None
    problem = {"pipeline": job.pipeline, "model": job.model, "prior": job.prior, "start_time": job.start_time or 0}
    return problem | {"u": u} | job.exporting


def _system(name: str) -> dict[str, Any]:
    """Take a system's fixed setup, with the prior about its true start."""
    from probe_estimation.data.schedule import schedule
    from probe_estimation.model.scenario import starts
    from probe_estimation.registry import parts
    from probe_estimation.registry.plugins import registry
    from probe_estimation.running.pipeline import Pipeline

    if not hasattr(registry().find("system", name).cls, "scenario"):
        raise ValueError(f"The system {name!r} has no prior of its own. Describe it in a TOML file, and give that.")
    scenario = parts.build("system", name).scenario()
    rows = schedule([scenario.model], scenario.steps, scenario.inputs, scenario.times, scenario.start_time).rows
    return {
        "pipeline": Pipeline.preset("F4"),
        "model": scenario.model,
        "prior": starts(scenario)[1],
        "start_time": rows["t"][0, 0] - rows["dt"][0, 0],
        "u": None if scenario.inputs is None else scenario.inputs[0],
    }


def _changed(pipeline: "Pipeline", preset: str | None, rule: str | None) -> "Pipeline":
    import attrs

    if preset is not None:
        gate = {} if pipeline.gate is None else {"gate": pipeline.gate, "gating": pipeline.gating}
        return pipeline.preset(preset, rule or pipeline.rule, **gate)
    return pipeline if rule is None else attrs.evolve(pipeline, rule=rule)
