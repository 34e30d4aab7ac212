"""How pipelines, live filters and fits read in a terminal and in a notebook."""

import pytest
from common import PRESETS, identity_model

import probe_estimation as pe

PIPELINES = {
    "Pipeline(rule='ckf')": pe.Pipeline.preset("F0"),
    "Pipeline.preset('F4', rule='ukf', gate=0.999)": pe.Pipeline(
        "ukf", "probe", "probe", "normalized_trace", gate=0.999
    ),
    "Pipeline(rule={'name': 'ukf', 'alpha': 1.0}, gain='probe')": pe.Pipeline(pe.rules.Unscented(alpha=1.0), "probe"),
    "Pipeline.preset('robust', rule='ckf')": pe.Pipeline.preset("robust"),
}


@pytest.mark.parametrize("text", PIPELINES)
def test_a_pipeline_shows_the_shortest_call_that_makes_it(text):
    assert repr(PIPELINES[text]) == text


@pytest.mark.parametrize("changes", [{}, {"mixture": {"components": 4}}, {"predictor": "gh", "back_out": "damped"}])
def test_that_call_makes_an_equal_pipeline(changes):
    for pipeline in (pe.Pipeline.preset(name, "ekf2", **changes) for name in PRESETS):
        assert eval(repr(pipeline), {"Pipeline": pe.Pipeline}) == pipeline


def test_a_live_filter_and_a_fit_show_their_numbers_by_name():
    model = identity_model(states=["<level>"], outputs=["gauge"])
    live = pe.Pipeline().start(model, pe.Gaussian(0, 1), engine="numpy")
    live.update(3.0)
    assert repr(live).splitlines()[-1].split() == ["<level>", "1.5", "0.7071"]
    assert repr(live.expect()).splitlines()[-1].split() == ["gauge", "1.5", "1.225"]
    assert "&lt;level&gt;" in live._repr_html_()
    found = pe.fit(pe.Pipeline(), model, [2, -2] * 20, pe.Gaussian(0, 0), parameters="measurement_noise")
    name, value, _, error = repr(found).splitlines()[1].split()
    assert (name, float(value), error) == ("measurement_noise", pytest.approx(4, rel=1e-3), "0.89")
    assert "measurement_noise</td>" in found._repr_html_()
