"""TIFF out."""

from pathlib import Path

import tifffile
from tifffile import EXTRASAMPLE

from unbleed.scans.metadata import directories, exif
from unbleed.scans.metadata.carried import Outgoing
from unbleed.scans.metadata.directories import BYTE, LONG, Value
from unbleed.scans.raster import Raster
from unbleed.scans.tiff import ALPHA

_SOFTWARE = 305


def write(path: Path, raster: Raster, metadata: Outgoing) -> None:
    samples = raster.samples.astype(bool) if raster.bits == 1 else raster.samples
    packed = samples.dtype.kind == "u" and raster.bits != 8 * samples.itemsize
    compress = not (packed or raster.tags.get("uncompressed"))  # tifffile can't do both
    photometric = "separated" if raster.cmyk else "rgb" if raster.colours == 3 else "minisblack"
    in_photometric = 4 if raster.cmyk else 3 if raster.colours == 3 else 1
    extras = [EXTRASAMPLE.UNSPECIFIED] * (samples.shape[2] - in_photometric)
    if raster.alpha:
        extras[0] = next(code for code, kind in ALPHA.items() if kind == raster.alpha)
    tifffile.imwrite(
        path,
        samples[..., 0] if samples.shape[2] == 1 else samples,
        byteorder="<",
        bigtiff=samples.nbytes > 2**32 - 2**28,
        photometric=photometric,
        planarconfig="contig" if samples.shape[2] > 1 else None,
        extrasamples=extras or None,
        bitspersample=raster.bits if packed else None,
        compression="adobe_deflate" if compress else None,
        compressionargs={"level": 1} if compress else None,
        predictor=compress and samples.dtype.kind == "u" and samples.itemsize <= 2,
        resolution=raster.dpi,
        resolutionunit="inch" if raster.dpi else None,
        iccprofile=raster.icc_profile,
        software=False if _SOFTWARE in metadata.tags else "unbleed",
        metadata=None,
    )
    tags = dict(metadata.tags)
    if metadata.xmp:
        tags[exif.XMP] = Value(BYTE, bytes(metadata.xmp))
    if metadata.iptc:
        tags[exif.IPTC] = Value(LONG, metadata.iptc + bytes(-len(metadata.iptc) % 4))
    if tags:
        with path.open("r+b") as file:
            directories.add_to_file(file, tags)
