"""The formats that Pillow decodes without loss: WebP and BMP, and JPEG's pixels."""

import io
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, ImageFile
from PIL.ExifTags import Base as Tag

from unbleed.errors import InputError
from unbleed.scans.limits import check_size
from unbleed.scans.metadata import exif
from unbleed.scans.metadata.carried import Metadata, orientation
from unbleed.scans.metadata.directories import Directory
from unbleed.scans.raster import Dpi, Raster, from_palette, stated_dpi


def read(path: Path) -> Raster:
    with path.open("rb") as file:
        image = _open(file)
        check_size(*image.size)
        image.load()
    tags = exif.parsed(image.info["exif"]) if image.info.get("exif") else ({}, True)
    dpi = stated_dpi(*image.info.get("dpi", (0, 0))) or dpi_in(tags[0])
    metadata = Metadata.of(tags, [image.info.get("xmp") or b""])
    return raster_of(image, orientation=orientation(tags[0], metadata), dpi=dpi, metadata=metadata)


def raster_of(image: Image.Image, **details: Any) -> Raster:
    details["icc_profile"] = image.info.get("icc_profile") or None
    if image.mode == "P":
        palette = np.array(image.getpalette(), np.uint8).reshape(-1, 3)
        return from_palette(np.asarray(image), palette, **details)
    if image.mode == "CMYK":  # PNG holds neither CMYK nor its profile
        profile = details.pop("icc_profile")
        return Raster.of(np.asarray(cmyk_to_rgb(image, profile)), **details)
    if image.mode == "1":
        return Raster.of(np.asarray(image.convert("L")) // 255, 1, **details)
    return Raster.of(np.asarray(image), **details)


def _open(file: IO[bytes]) -> ImageFile.ImageFile:
    # Not Image.open: its pixel limit is lower than ours, and can only be raised for everyone.
    start = file.read(2)
    file.seek(0)
    if start == b"BM":
        from PIL.BmpImagePlugin import BmpImageFile

        return BmpImageFile(file)
    from PIL.WebPImagePlugin import WebPImageFile

    try:
        return WebPImageFile(file)
    except Image.DecompressionBombError:  # this reader applies the limit itself
        raise InputError("it is over Pillow's limit for WebP; convert it to TIFF") from None


def dpi_in(tags: Directory) -> Dpi | None:
    unit = {2.0: 1.0, 3.0: 2.54}.get(exif.number(tags, Tag.ResolutionUnit, 2))
    x = exif.number(tags, Tag.XResolution)
    return stated_dpi(x, exif.number(tags, Tag.YResolution, x), unit) if unit else None


def cmyk_to_rgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    if profile:
        from PIL import ImageCms

        try:
            srgb = ImageCms.createProfile("sRGB")
            source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
            return ImageCms.profileToProfile(image, source, srgb, outputMode="RGB") or image
        except (ImageCms.PyCMSError, OSError):
            pass  # an unusable profile: fall back on the plain formula
    return image.convert("RGB")
