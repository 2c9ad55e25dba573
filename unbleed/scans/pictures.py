"""JPEG, WebP and BMP, which Pillow reads without loss."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, ImageFile
from PIL.ExifTags import Base as Tag

from unbleed.errors import InputError
from unbleed.scans.limits import check_size, cut_short
from unbleed.scans.raster import Dpi, Raster, from_palette, stated_dpi


def read(path: Path) -> Raster:
    with path.open("rb") as file:
        return decode(file)


def decode(file: IO[bytes]) -> Raster:
    with warnings.catch_warnings(action="ignore"):  # about metadata that we don't use
        image = _open(file)
        check_size(*image.size)
        if image.format == "JPEG" and _ends_in_padding(file.read()):
            raise cut_short()
        image.load()
    exif = exif_tags(image.info.get("exif", b""))
    details: dict[str, Any] = {
        "orientation": orientation_in(exif),
        "dpi": _dpi(image, exif),
        "icc_profile": image.info.get("icc_profile") or None,
    }
    if image.mode == "P":
        palette = np.array(image.getpalette(), np.uint8).reshape(-1, 3)
        return from_palette(np.asarray(image), palette, **details)
    if image.mode == "CMYK":  # PNG holds neither CMYK nor its profile
        profile = details.pop("icc_profile")
        return Raster.of(np.asarray(_cmyk_to_rgb(image, profile)), **details)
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
    if start == b"RI":
        from PIL.WebPImagePlugin import WebPImageFile

        try:
            return WebPImageFile(file)
        except Image.DecompressionBombError:  # this reader applies the limit itself
            raise InputError("it is over Pillow's limit for WebP; convert it to TIFF") from None
    from PIL.JpegImagePlugin import JpegImageFile

    return JpegImageFile(file)


def _ends_in_padding(scan_data: bytes) -> bool:
    """An interrupted copy can end in zeros, which libjpeg would decode as if they were data."""
    return scan_data.endswith(bytes(64)) and b"\xff\xd9" not in scan_data


def exif_tags(block: bytes) -> dict[int, Any]:
    """The tags that matter here. Damaged EXIF is no reason to refuse good pixels."""
    wanted = (Tag.Orientation, Tag.XResolution, Tag.YResolution, Tag.ResolutionUnit)
    exif = Image.Exif()
    try:
        with warnings.catch_warnings(action="ignore"):
            exif.load(block)
            return {tag: exif[tag] for tag in wanted if tag in exif}
    except Exception:
        return {}


def orientation_in(exif: Mapping[int, Any]) -> int:
    value = exif.get(Tag.Orientation, 1)
    return int(value) if value in range(1, 9) else 1


def _dpi(image: Image.Image, exif: Mapping[int, Any]) -> Dpi | None:
    # Pillow makes up 72 dpi for a JPEG whose EXIF states none, so ask the headers themselves.
    if image.format == "BMP" or image.info.get("jfif_unit") in (1, 2):
        return stated_dpi(*image.info.get("dpi", (0, 0)))
    unit = {2: 1.0, 3: 2.54}.get(exif.get(Tag.ResolutionUnit, 2))
    x = exif.get(Tag.XResolution, 0)
    try:
        return stated_dpi(float(x), float(exif.get(Tag.YResolution, x)), unit) if unit else None
    except (TypeError, ValueError):
        return None


def _cmyk_to_rgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    if profile:
        from PIL import ImageCms

        try:
            srgb = ImageCms.createProfile("sRGB")
            source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
            return ImageCms.profileToProfile(image, source, srgb, outputMode="RGB") or image
        except (ImageCms.PyCMSError, OSError):
            pass  # an unusable profile: fall back on the plain formula
    return image.convert("RGB")
