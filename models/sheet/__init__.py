"""The model of a real leaf, both sides together and in colour, and a simulator of leaves."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from unbleed.models.sheet.simulation import simulate_sheet
    from unbleed.models.sheet.spec import SheetSpec

__all__ = ["SheetSpec", "simulate_sheet"]

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__, [], {"spec": ["SheetSpec"], "simulation": ["simulate_sheet"]}
)
