"""Trees as netCDF files, which ArviZ and xarray open too."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from unbleed.errors import InputError
from unbleed.models.family import GIVEN_LABELS, OURS
from unbleed.models.sheet.migration import region_from_format_3
from unbleed.outputs import atomic_write

FORMAT_VERSION = 5
_GROUPS = ("posterior", "fields")
# Format 1 knew only the linear model, as its spec describes it.
_IMPLIED_BY_FORMAT_1 = {"family": "linear", "needs_model": 0, "cautions": "[]"}


class _PatientFile(io.FileIO):
    """It raises an error in writing only when it is closed, as one would crash HDF5."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = content = memoryview(data).cast("B")
        try:
            while left and not self.error:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error.with_traceback(None)  # which would keep a view of HDF5's memory
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        return 0 if self.error else super().truncate(size)

    def __exit__(self, *raised: Any) -> None:
        self.close()
        if self.error:
            raise self.error


def write_fit(tree: xr.DataTree, path: Path) -> Path:
    tree = tree.copy()
    tree.attrs |= {"format": "fit", "format_version": FORMAT_VERSION}
    # Labels and counts shrink many times over; floats hardly do, and take long to try.
    encoding = {
        node.path: {
            name: {"zlib": True, "complevel": 1}
            for name, array in node.data_vars.items()
            if array.dtype.kind in "iu"
        }
        for node in tree.children.values()
    }
    with atomic_write(path) as temporary, _PatientFile(temporary, "w+") as file:
        tree.to_netcdf(file, engine="h5netcdf", encoding=encoding)
    return path


def read_fit(path: Path) -> xr.DataTree:
    """Read all of it, close the file, and bring it to the present format."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            # Node by node: some versions of `DataTree.load` leave variables on the disk.
            nodes = {node.path: node.to_dataset(inherit=False).load() for node in opened.subtree}
        tree = xr.DataTree.from_dict(nodes)
    except (OSError, ValueError, RuntimeError, KeyError) as error:
        raise InputError(f"{path}: not a netCDF file, or a damaged one") from error
    name, version = tree.attrs.pop("format", None), tree.attrs.pop("format_version", None)
    if name == "leaf posterior" or "front_patches" in tree.children:
        raise InputError(f"{path}: this is the trace of restore; open it with arviz.from_netcdf")
    if version is not None and version > FORMAT_VERSION:
        raise InputError(f"{path}: format {version} is from a newer unbleed; upgrade to open it")
    if version is None or not all(group in tree.children for group in _GROUPS):
        raise InputError(f"{path}: not a fit saved by unbleed")
    if version <= 4:
        tree = tree.map_over_datasets(_with_class_id)
    if version == 1:
        tree.attrs |= _IMPLIED_BY_FORMAT_1
    if version <= 2:
        _migrate_from_2(tree)
    if version <= 3 and tree.attrs["family"] == "sheet":
        tree["known"] = xr.Dataset(
            region_from_format_3(tree["known"].data_vars, tree.attrs["spec"])
        )
    return tree


def _with_class_id(group: xr.Dataset) -> xr.Dataset:
    """The classes' dim was `label`. One that a user had named `class_id` gives way to it."""
    names = {"label": "class_id", "other_label": "other_class_id"}
    if "label" in group.dims and "class_id" in group.dims:
        group = group.rename(class_id="own_class_id")
    return group.rename({old: new for old, new in names.items() if old in group.dims})


def _migrate_from_2(tree: xr.DataTree) -> None:
    tree["posterior"].attrs |= OURS
    if "log_likelihood" in tree.children:
        # Beyond 64 joint classes of a model of one's own, just the first field was summed out.
        joint = tree["field_draws"].dataset.class_share[0, 0].count("class_id").prod()
        partly = "one field at a time" in tree.attrs["cautions"] or joint > 64
        tree["log_likelihood"].attrs["given"] = GIVEN_LABELS * bool(
            partly and tree.attrs["family"] == "graph"
        )
    if "normaliser" in tree.attrs["approximations"] and tree.attrs["needs_model"]:
        tree["state"].dataset.logp.values[:] = np.nan  # it held an estimate of log Z
