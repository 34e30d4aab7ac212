"""Satellite ranges in a street canyon. recorded_gnss.py credits the data."""

import pytest
import recorded_gnss as gnss


@pytest.fixture(scope="module")
def drive(recorded):
    return gnss.drive(recorded)


def test_a_stated_mixture_more_than_halves_the_error(drive):
    log, reference = drive
    assert gnss.scores(gnss.filtered(gnss.car(lambda u: u[6]), log), reference)[0] == pytest.approx(31.4, abs=0.1)
    assert gnss.scores(gnss.filtered(gnss.car(gnss.reflections, **gnss.STATED), log), reference)[0] < 13


def test_fitted_on_the_first_half_it_holds_on_the_second(drive):
    model = gnss.fitted(gnss.car(gnss.reflections_by_strength, **gnss.GUESSED), gnss.GUESSED, *drive)
    result = gnss.filtered(gnss.with_shift(model, *drive), drive[0])
    rmse, inside, radius = gnss.scores(result, drive[1][gnss.FIRST_HALF :])
    assert rmse < 10
    assert inside > 0.88
    assert radius < 15
