"""The calls that run a filter on a user's data.

Start at `pipeline`, which has ``run``, ``forecast`` and ``start``. A whole log is filtered in `batch`, smoothed in
`smoothing`, and labelled in `result`. `live` takes one step at a time. Each adds its own loop to a `Problem`.
"""

from probe_estimation.registry.plugins import hookimpl


@hookimpl
def probe_estimators() -> dict[str, type]:
    """Offer the built-in estimators. They are imported here, since their own modules lie inside this package."""
    from probe_estimation.running.particle_filter import ParticleFilter
    from probe_estimation.running.pipeline import Pipeline

    return {"pipeline": Pipeline, "particles": ParticleFilter}
