"""The seven plugin hooks. Each returns a dict from name to class."""

import pluggy

PROJECT = "probe_estimation"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


class Hooks:
    """The hooks that a plugin may implement, each marked with `hookimpl`."""

    @hookspec
    def probe_moment_rules(self) -> dict[str, type]:  # type: ignore[empty-body]
        """Offer moment rules: classes with ``moments(g, mean, factor)``."""

    @hookspec
    def probe_system_models(self) -> dict[str, type]:  # type: ignore[empty-body]
        """Offer systems: classes with ``model()`` and, for studies, ``scenario()``."""

    @hookspec
    def probe_gain_stages(self) -> dict[str, type]:  # type: ignore[empty-body]
        """Offer gain stages: classes with ``correct(update)``."""

    @hookspec
    def probe_recalibration_stages(self) -> dict[str, type]:  # type: ignore[empty-body]
        """Offer recalibration stages: classes with ``recalibrate(update, correction)``."""

    @hookspec
    def probe_back_out_stages(self) -> dict[str, type]:  # type: ignore[empty-body]
        """Offer back-out stages: classes with ``resolve(update, correction)``."""

    @hookspec
    def probe_state_spaces(self) -> dict[str, type]:  # type: ignore[empty-body]
        """Offer spaces for blocks of states and outputs: classes with ``size``, ``plus(x, e)`` and ``minus(y, x)``."""

    @hookspec
    def probe_estimators(self) -> dict[str, type]:  # type: ignore[empty-body]
        """Offer estimators: subclasses of `Filter`, with ``estimator(model)``."""
