"""Registering in a running process, and the errors for names that do not exist."""

import attrs
import pytest

import probe_estimation as pe


@attrs.frozen
class Mine(pe.rules.Cubature):
    pass


def offering(**rules):
    class Plugin:
        @pe.hookimpl
        def probe_moment_rules(self):
            return rules

    return Plugin


@pytest.mark.parametrize("plugin", [offering(mine=Mine), offering(mine=Mine)()], ids=["class", "instance"])
def test_a_name_lasts_from_register_to_unregister(plugin):
    pe.register(plugin)
    pe.register(plugin)
    pipeline = pe.Pipeline.preset("F4", rule="mine")
    assert pipeline.to_dict()["rule"] == "mine"
    assert pe.Pipeline.from_dict(pipeline.to_dict()) == pipeline
    pe.unregister(plugin)
    with pytest.raises(ValueError, match="Unknown rule 'mine'"):
        pe.Pipeline(rule="mine")
    with pytest.raises(ValueError, match="not registered"):
        pe.unregister(plugin)


def test_a_plugin_with_a_taken_name_is_left_out_whole():
    with pytest.raises(ValueError, match="'ckf' is claimed by both probe-estimation"):
        pe.register(offering(mine=Mine, ckf=Mine))
    assert type(pe.Pipeline(rule="ckf").rule) is pe.rules.Cubature
    with pytest.raises(ValueError, match="Unknown rule 'mine'"):
        pe.Pipeline(rule="mine")


def test_running_a_notebook_cell_again_replaces_its_plugin():
    cell = (
        "class Rule(pe.rules.Cubature): pass\n"
        "class Plugin:\n"
        "    @pe.hookimpl\n"
        "    def probe_moment_rules(self): return {'mine': Rule}\n"
        "pe.register(Plugin)"
    )
    notebook = {"__name__": "__main__", "pe": pe}
    exec(cell, notebook)
    exec(cell, notebook)
    assert type(pe.Pipeline(rule="mine").rule) is notebook["Rule"]


@pytest.mark.parametrize(
    ("field", "typed", "meant"),
    [
        ("rule", "UKF", "ukf"),
        ("predictor", "ekf22", "ekf2"),
        ("gain", "prob", "probe"),
        ("recalibration", "centre", "center"),
        ("back_out", "normalised_trace", "normalized_trace"),
    ],
)
def test_an_unknown_name_gets_the_nearest_one(field, typed, meant):
    with pytest.raises(ValueError, match=f"{typed!r}. Did you mean {meant!r}"):
        pe.Pipeline(**{field: typed})
