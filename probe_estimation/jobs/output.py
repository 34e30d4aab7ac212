"""Writing the result of a job as a table."""

import csv
from pathlib import Path

import numpy as np
import xarray as xr

from probe_estimation.core.control import Array

CELLS_PER_BLOCK = 200_000


def write_csv(result: xr.Dataset, path: Path) -> None:
    """Write a row for each row of the log, in blocks. Numbers read back exactly, and NaN is an empty cell."""
    names = list(_columns(result.isel(step=slice(0))))
    block = max(CELLS_PER_BLOCK // len(names), 1)
    # Spreadsheets need the byte-order mark to recognise UTF-8.
    with path.open("w", encoding="utf-8" if "".join(names).isascii() else "utf-8-sig", newline="") as file:
        quoting = csv.QUOTE_MINIMAL if all(name.isidentifier() for name in names) else csv.QUOTE_ALL
        csv.writer(file, quoting=quoting, lineterminator="\n").writerow(names)  # type: ignore[arg-type]
        for start in range(1, result.sizes["step"], block):
            columns = _columns(result.isel(step=slice(start, start + block))).values()
            rows = zip(*(map(repr, column.tolist()) for column in columns), strict=True)
            file.write("\n".join(map(",".join, rows)).replace("nan", "") + "\n")


def _columns(result: xr.Dataset) -> dict[str, Array]:
    """Flatten a result. The model's names get a prefix, so none can clash with ours or start a formula."""

    def each(prefix: str, dimension: str, values: Array) -> dict[str, Array]:
        return {f"{prefix}_{name}": values[:, k] for k, name in enumerate(result[dimension].values)}

    columns = {name: result[name].values for name in ("line", "time") if name in result.coords}
    for kind in ("", "smoothed_"):
        if f"{kind}estimate" in result:
            columns |= each(f"{kind}estimate", "state", result[f"{kind}estimate"].values)
            columns |= each(f"{kind}std", "state", np.sqrt(result[f"{kind}covariance"].values.diagonal(0, 1, 2)))
    columns |= each("innovation", "output", result["innovation"].values)
    columns |= {name: result[name].values for name in ("nis", "log_likelihood")}
    return columns | {name: result[name].values.astype(int) for name in ("backed_out", "gated", "status")}
