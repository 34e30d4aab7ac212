"""Getting a model's blocks back from a result, which holds only flat vectors and an attribute that describes them."""

from typing import Any

import numpy as np
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.registry import parts
from probe_estimation.results.schema import check_result, described, listed
from probe_estimation.spaces.angles import wrap
from probe_estimation.spaces.rotation import Rotation
from probe_estimation.spaces.space import Block

# The variables that hold points, by their dimension, each with the prefix of its other forms' names.
POINTS = {
    "state": {"estimate": "", "smoothed_estimate": "smoothed_", "predicted_estimate": "predicted_", "truth": "true_"},
    "output": {"measurement": "measured_", "predicted_measurement": "expected_"},
}


def _held_whole(result: xr.Dataset, dim: str) -> dict[str, Any]:
    """Return the blocks along a dimension that the result, or this selection from it, still holds whole."""
    held = set(result[dim].values.tolist()) if dim in result.dims else set()
    blocks = described(result, "blocks").get(dim, {})
    return {name: entry for name, entry in blocks.items() if held.issuperset(entry["components"])}


def block(result: xr.Dataset, name: str, *, euler: str = "ZYX", degrees: bool = False) -> xr.Dataset:
    """Select one block of the states, or of the outputs, from a result.

    Parameters
    ----------
    result : xarray.Dataset
        From a run, a study or `load`.
    name : str
        The block. Where a state's and an output's have one name, both are selected.
    euler : str, optional
        The axes of a rotation's Euler angles, as in `Rotation.as_euler`. The default gives yaw, pitch and roll.
    degrees : bool, optional
        Whether those angles are in degrees.

    Returns
    -------
    xarray.Dataset
        The result with only the block's components in ``state`` and ``state_other``. A rotation also has
        ``quaternion`` (x, y, z, w, with w >= 0) and ``euler``, and likewise ``smoothed_quaternion``,
        ``true_euler`` and so on for each such variable that the result holds.
    """
    check_result(result)
    known = {dim: _held_whole(result, dim) or _singles(result, dim) for dim in POINTS}
    if not (found := {dim: blocks[name] for dim, blocks in known.items() if name in blocks}):
        raise ValueError(unknown_name("block", name, [*known["state"], *known["output"]]))
    for dim, entry in found.items():
        result = result.sel({each: entry["components"] for each in (dim, f"{dim}_other") if each in result.dims})
        for variable, prefix in POINTS[dim].items():
            if variable in result and entry["space"] == "rotation":
                forms = _rotation_forms(result[variable], dim, euler, degrees)
                result = result.assign({prefix + form: values for form, values in forms.items()})
    return result


def _singles(result: xr.Dataset, dim: str) -> dict[str, Any]:
    names = result[dim].values.tolist() if dim in result.dims else []
    return {name: {"space": "vector", "components": [name]} for name in names}


def _rotation_forms(rotvec: xr.DataArray, dim: str, euler: str, degrees: bool) -> dict[str, xr.DataArray]:
    rotvec = rotvec.transpose(..., dim)
    rotation, leading = Rotation.from_rotvec(rotvec.values), rotvec.dims[:-1]
    angles = ["yaw", "pitch", "roll"] if euler == "ZYX" else ["roll", "pitch", "yaw"] if euler == "xyz" else None
    return {
        "quaternion": xr.DataArray(rotation.as_quat(canonical=True), {"part": list("xyzw")}, (*leading, "part")),
        "euler": xr.DataArray(
            rotation.as_euler(euler, degrees),
            {"angle": angles or ["first", "second", "third"]},
            (*leading, "angle"),
            attrs={"units": "deg" if degrees else "rad", "axes": euler},
        ),
    }


def rotation_columns(result: xr.Dataset) -> dict[str, Array]:
    """Return table columns with each estimated rotation of one run as a quaternion and as yaw, pitch and roll."""
    columns: dict[str, Array] = {}
    for name, entry in _held_whole(result, "state").items():
        for variable in ("estimate", "smoothed_estimate"):
            if variable in result and entry["space"] == "rotation":
                forms = _rotation_forms(result[variable].sel(state=entry["components"]), "state", "ZYX", False)
                labels = [f"q{part}" for part in forms["quaternion"]["part"].values] + [*forms["euler"]["angle"].values]
                values = np.concatenate([form.values for form in forms.values()], axis=-1)
                columns |= {f"{variable}_{name}_{label}": values[..., k] for k, label in enumerate(labels)}
    return columns


def errors(result: xr.Dataset, variable: str = "estimate") -> xr.DataArray:
    """Return an estimate less the truth, in the coordinates of its covariance: -minus(truth, estimate)."""
    if "state" not in result.dims:
        return errors(result[[variable, "truth"]].expand_dims("state"), variable).squeeze("state")
    estimate, truth = (each.transpose(..., "state") for each in xr.broadcast(result[variable], result["truth"]))
    names = estimate["state"].values.tolist()
    values = wrap(estimate.values - truth.values, np.isin(names, listed(result, "angles")))
    for name, entry in described(result, "blocks").get("state", {}).items():
        if entry["flat"] or not set(entry["components"]) & set(names):
            continue
        if name not in _held_whole(result, "state"):
            raise ValueError(f"The error of {name!r} needs all of {entry['components']}. Select the whole block.")
        at = [names.index(component) for component in entry["components"]]
        values[..., at] = -Block(name, rebuilt_space(entry["space"]), 0).minus(
            truth.values[..., at], estimate.values[..., at]
        )
    return estimate.copy(data=values).rename("error")


def rebuilt_space(description: Any) -> Any:
    """Make a space from a file's description of it. That must never import a module, so only a name will do."""
    name = description if isinstance(description, str) else description["name"]
    if ":" in name:
        raise ValueError(f"The result has the space {name}, which was not registered. Register it, and run again.")
    return parts.build("space", description)
