"""A result as one HTML file that works offline."""

from unbleed.report.description import Figure, Layer, Panel, Report, Table
from unbleed.report.page import write_report

__all__ = ["Figure", "Layer", "Panel", "Report", "Table", "write_report"]
