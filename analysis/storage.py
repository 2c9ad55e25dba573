"""A fit as one netCDF file, which ArviZ and xarray open too."""

from pathlib import Path

import xarray as xr

from unbleed.errors import InputError

FORMAT_VERSION = 1
_GROUPS = ("posterior", "fields")


def write_tree(tree: xr.DataTree, path: Path) -> None:
    tree = tree.copy()
    tree.attrs["format_version"] = FORMAT_VERSION
    # Labels and counts shrink many times over; floats hardly do, and take long to try.
    encoding = {
        node.path: {
            name: {"zlib": True, "complevel": 1}
            for name, array in node.data_vars.items()
            if array.dtype.kind in "iu"
        }
        for node in tree.children.values()
    }
    tree.to_netcdf(path, engine="h5netcdf", encoding=encoding)


def read_tree(path: Path) -> xr.DataTree:
    """Read all of it, and close the file."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
    except (OSError, ValueError, RuntimeError, KeyError) as error:
        raise InputError(f"{path}: not a netCDF file, or a damaged one") from error
    version = tree.attrs.pop("format_version", None)
    if version is not None and version > FORMAT_VERSION:
        raise InputError(f"{path}: format {version} is from a newer unbleed; upgrade to open it")
    if version is None or not all(group in tree.children for group in _GROUPS):
        raise InputError(f"{path}: not a fit saved by unbleed")
    return tree
