"""Short forms of what benchmarks/inexact.py measures. docs/mending.md fits the cell, and scores it on a third cycle."""

from recorded_cell import LOGS
from recorded_inexact import (
    TOLERANCES,
    cell_scores,
    entered,
    fitted_robot,
    plain_cell,
    published_robot,
    robot_run,
    robot_scores,
)


def test_stated_tolerances_give_the_cell_an_honest_band(recorded):
    plain, logs = plain_cell(recorded), entered(recorded, *LOGS)
    before, after = (cell_scores(model, logs) for model in (plain, plain.with_parameters(**TOLERANCES)))
    assert before.coverage < 0.3
    assert after.coverage >= 0.88
    assert after.half_width <= 0.03
    assert after.rmse < before.rmse


def test_a_robot_fitted_to_one_runs_truth_covers_the_next(recorded):
    published, unseen = published_robot(recorded), robot_run(recorded, 2)
    fitted = fitted_robot(published, *robot_run(recorded, 1))
    before, after = (robot_scores(model, *unseen) for model in (published, fitted))
    assert (before.coverage < 0.7).all()
    assert (after.coverage >= 0.88).all()
    assert (after.rmse <= before.rmse).all()
