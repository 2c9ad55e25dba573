"""How the sheet model is fitted: by mean field, or by Gibbs steps for `pm.sample`."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from unbleed.custom_steps.sheet.steps import sheet_steps

__all__ = ["sheet_steps"]

__getattr__, __dir__, _ = lazy_loader.attach(__name__, [], {"steps": ["sheet_steps"]})
