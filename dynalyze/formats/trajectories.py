"""A trajectory's file: NetCDF, or a table of text."""

from pathlib import Path

import numpy as np
import xarray as xr

from dynalyze.files import PathLike, atomic_file, user_path
from dynalyze.formats.netcdf import write_netcdf

_ROWS_AT_ONCE = 10_000


def save_trajectory(data: xr.Dataset, path: PathLike) -> Path:
    """CSV has a header line of names, then a row for each time, with numbers that read back exactly."""
    target = user_path(path)
    if target.suffix.lower() != ".csv":
        return write_netcdf(data, path, "trajectory")
    names = ["t", *(str(name) for name, values in data.items() if values.dims == ("t",))]
    columns = [data[name].values for name in names]
    with atomic_file(target) as file:
        headings = (f'"{name}"' if "," in name else name for name in names)  # as in (max(a, b))
        file.write(f"{','.join(headings)}\n".encode())
        for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
            rows = np.column_stack([column[start : start + _ROWS_AT_ONCE] for column in columns]).tolist()
            file.write("".join(f"{','.join(map(repr, row))}\n" for row in rows).encode())
    return target
