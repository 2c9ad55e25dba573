"""What a file's header must promise before its pixels are decoded."""

from unbleed.errors import InputError

MAX_PIXELS = 250_000_000
MAX_BANDS = 32


def check_size(width: int, height: int, bands: int = 1) -> None:
    if width < 1 or height < 1 or bands < 1:
        raise InputError("the image has no pixels")
    if width * height > MAX_PIXELS:
        limit = MAX_PIXELS // 1_000_000
        raise InputError(f"{width} x {height} pixels is over the limit of {limit} megapixels")
    if bands > MAX_BANDS:
        raise InputError(f"{bands} bands is over the limit of {MAX_BANDS}")


def check_page(page: int, count: int) -> None:
    if not 0 <= page < count:
        raise InputError(f"there is no page {page + 1}; the file has {count}")


def cut_short() -> InputError:
    return InputError("the file is truncated")
