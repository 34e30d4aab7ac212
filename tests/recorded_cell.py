"""A user's model of P. Kollmeyer's recordings of a Panasonic 18650PF cell (doi:10.17632/wykht8y7tg.1)."""

import numpy as np
import pandas as pd

import probe_estimation as pe

LOGS = ["drive1_la92", "drive2_us06", "drive3_hwfet"]
TEN_PRIORS = 0.055 + 0.1 * np.arange(10)


def cell_and_log(recorded, name):
    ocv = pe.Table(*np.loadtxt(recorded / "battery_ocv_table_25degC.csv", delimiter=",", skiprows=1).T)
    log = pd.read_csv(recorded / f"battery_{name}_25degC.csv")

    def transition(x, u, dt):
        soc, polarization = x
        a = np.exp(-dt / 144)
        return [soc + u[0] * dt / (3600 * 2.99732), a * polarization + 0.052 * (1 - a) * u[0]]

    model = pe.Model(transition, lambda x, u: ocv(x[0]) + x[1] + 0.035 * u[0], [1e-10, 1e-6], 0.023**2, ["soc", "U"])
    return model, log


def soc_errors(recorded, name, pipeline, starts):
    model, log = cell_and_log(recorded, name)
    prior = pe.Gaussian([[start, 0] for start in starts], [0.3**2, 0.01**2])
    result = pipeline.run(model, log.voltage_V, prior, inputs=log.current_A)
    return np.sqrt(np.mean((result.estimate.sel(state="soc").values[:, 1:] - log.soc_ref_fraction.values) ** 2, axis=1))
