"""What the sheet model plugs in, measured at a reduced size.

Images are darkness (y, x, channel), and widths are in the survey's pixels. Each module opens with
its own chosen numbers.
"""
