"""Every size that a user can set is refused beyond its limit, or else costs no more than the data allow."""

import numpy as np
import pytest

import probe_estimation as pe

HUGE = 10**12
MODEL, PRIOR = pe.Model(lambda x: x, lambda x: x**2, 1, 1), pe.Gaussian(1, 1)


def run(pipeline, model=MODEL, engine="numpy"):
    return pipeline.run(model, [5.0], PRIOR, engine=engine)


def study(**sizes):
    return pe.Study(pe.Scenario(MODEL, PRIOR, PRIOR, steps=3), {"a": pe.Pipeline("ekf"), "b": pe.Pipeline()}, **sizes)


REFUSED = {
    "pieces": lambda: study(runs=2 * 10**6).run(keep="scores", runs_per_piece=1),
    "resamples": lambda: pe.paired_ratio(study(runs=4).run(engine="numpy"), "a", "b", resamples=HUGE),
    "order": lambda: pe.rules.GaussHermite(371),
    "max_passes": lambda: pe.stages.IteratedGain(tolerance=0, max_passes=HUGE),
    "dimensions": lambda: pe.testing.check_rule("ckf", dimensions=range(1, HUGE)),
    "components": lambda: run(pe.Pipeline(), pe.Model(lambda x, w: x + w.sum(), lambda x: x, np.ones(10**6), 1)),
    "steps": lambda: pe.Pipeline().start(MODEL, PRIOR, engine="numpy").forecast(HUGE),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_size_beyond_its_limit_is_refused(name):
    with pytest.raises((ValueError, MemoryError), match=f"{name}.* limit"):
        REFUSED[name]()


def test_a_piece_must_fit_in_memory(monkeypatch):
    monkeypatch.setattr("probe_estimation.core.capacity.physical_memory", lambda: 2**27)
    with pytest.raises(MemoryError, match="Lower runs_per_piece"):
        study(runs=10**6).run(keep="scores", runs_per_piece=HUGE)


def test_the_highest_order_of_gauss_hermite_still_integrates():
    points, weights = pe.rules.GaussHermite(370).nodes(1)
    assert weights @ points[:, 0] ** 4 == pytest.approx(3)


def test_a_bound_on_passes_does_not_wrap_round_when_compiled():
    endless, usual = (pe.Pipeline("ekf", {"name": "iterated", "max_passes": each}) for each in (2**64 + 1, 20))
    np.testing.assert_allclose(run(endless, engine="compiled").estimate, run(usual).estimate)


def test_a_track_has_at_most_one_ellipse_for_each_row():
    model = pe.Model(lambda x: x, lambda x: x, 1, 1)
    result = pe.Pipeline().run(model, np.ones((3, 2)), pe.Gaussian([0, 0], 1), engine="numpy")
    assert len(pe.plots.track(result, ellipses=HUGE).patches) == 3
