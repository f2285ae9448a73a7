"""A result as a flat table."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr


def to_frame(result: xr.DataTree) -> pd.DataFrame:
    """Labels first, then each variable by area. One by area and source becomes a column for each source."""
    data = result.to_dataset()
    dims: list[str] = [dim for dim in ("area", "time") if dim in data["estimate"].dims]
    if "area" not in dims:
        data, dims = data.expand_dims("area"), ["area", *dims]
    places = np.indices([data.sizes[dim] for dim in dims]).reshape(len(dims), -1)
    columns = {dim: data.indexes[dim][place] for dim, place in zip(dims, places, strict=True)}
    for name, coord in data.coords.items():
        if coord.dims == ("area",) and name != "area":
            columns[str(name)] = coord.to_numpy()[places[0]]
    for name, variable in data.data_vars.items():
        if not set(dims) <= set(variable.dims) or variable.ndim > len(dims) + 1:
            continue
        values = variable.transpose(*dims, ...).to_numpy().reshape(places.shape[1], -1)
        if variable.ndim == len(dims):
            columns[str(name)] = values[:, 0]
        else:
            (other,) = set(variable.dims) - set(dims)
            columns |= {
                f"{name}_{label}": values[:, place] for place, label in enumerate(data[other].to_numpy())
            }
    return pd.DataFrame(columns)
