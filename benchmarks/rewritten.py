"""Show how far the battery's UKF figures move when the same OCV polynomial is only written another way."""

import attrs
import numpy as np

import probe_estimation as pe
from probe_estimation.systems.battery import OCV_AGED, OCV_NEW


def voltage_by_powers(x, u, p):
    """Sum the powers, as the paper's equation does. The built-in system uses Horner's scheme."""
    soc, polarization, soh = x
    coefficients = (soh - 0.8) / 0.2 * np.array(OCV_NEW) + (1 - soh) / 0.2 * np.array(OCV_AGED)
    return sum(coefficients[9 - i] * soc**i for i in range(10)) + polarization + p.series_resistance * u[1]


@attrs.frozen
class Rewritten(pe.systems.Battery):
    def model(self):
        return attrs.evolve(pe.systems.Battery.model(self), measurement=voltage_by_powers)


def figures(system):
    pipelines = {name: pe.Pipeline.preset(name, "ukf") for name in ("F0", "F1")}
    summary = pe.summarize(pe.Study(system, pipelines, 300, 1000, "paper").run(keep="scores"))
    return np.exp(np.log(summary[["rmse_rms", "anees"]]).mean("setup"))


if __name__ == "__main__":
    print("Change in percent:\n", (100 * (figures(Rewritten()) / figures("battery") - 1)).to_dataframe().round(1))
