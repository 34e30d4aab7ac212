"""A user's model of P. Kollmeyer's recordings of a Panasonic 18650PF cell (doi:10.17632/wykht8y7tg.1)."""

import numpy as np
import pandas as pd

import probe_estimation as pe

LOGS = ["drive1_la92", "drive2_us06", "drive3_hwfet"]
TEN_PRIORS = 0.055 + 0.1 * np.arange(10)


def _ocv(recorded):
    return pe.Table(*np.loadtxt(recorded / "battery_ocv_table_25degC.csv", delimiter=",", skiprows=1).T)


def cell_and_log(recorded, name):
    ocv = _ocv(recorded)
    log = pd.read_csv(recorded / f"battery_{name}_25degC.csv")

    def transition(x, u, dt):
        soc, polarization = x
        a = np.exp(-dt / 144)
        return [soc + u[0] * dt / (3600 * 2.99732), a * polarization + 0.052 * (1 - a) * u[0]]

    model = pe.Model(transition, lambda x, u: ocv(x[0]) + x[1] + 0.035 * u[0], [1e-10, 1e-6], 0.023**2, ["soc", "U"])
    return model, log


def precise_cell_and_log(recorded, name):
    """Return a model that trusts the voltage to a few millivolts, and has a third state for its slow error."""
    ocv, a, b = _ocv(recorded), np.exp(-1 / 8.1), np.exp(-1 / 3000)
    model = pe.Model(
        lambda x, u: [x[0] + u[0] / (3600 * 2.99732), a * x[1] + 0.017 * (1 - a) * u[0], b * x[2]],
        lambda x, u: ocv(x[0]) + x[1] + x[2] + 0.030 * u[0],
        process_noise=[1e-10, 0.004**2, 0.03**2 * (1 - b**2)],
        measurement_noise=lambda u: 0.001**2 + (0.0027 * u[0]) ** 2,
        states=["soc", "U", "B"],
    )
    return model, cell_and_log(recorded, name)[1]


def cell_prior(starts, states=2):
    return pe.Gaussian([[start, 0, 0][:states] for start in starts], std=[0.3, 0.01, 0.03][:states])


def soc_errors(recorded, name, pipeline, starts, states=2):
    model, log = (cell_and_log if states == 2 else precise_cell_and_log)(recorded, name)
    result = pipeline.run(model, log.voltage_V, cell_prior(starts, states), inputs=log.current_A)
    return np.sqrt(np.mean((result.estimate.sel(state="soc").values[:, 1:] - log.soc_ref_fraction.values) ** 2, axis=1))
