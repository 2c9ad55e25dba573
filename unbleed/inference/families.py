"""The one place that knows which families there are."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from unbleed.custom_steps.linear.family import LinearFamily
from unbleed.custom_steps.sheet.family import SheetFamily
from unbleed.errors import InputError, muted
from unbleed.models.family import Family
from unbleed.models.sheet.naming import variable_dims

if TYPE_CHECKING:
    import pymc as pm

    from unbleed.models.reading import Reading


def family_of(model: "pm.Model", steps: Sequence[Any] = ()) -> Family:
    """The most particular family that is exact for `model`. `steps` are the user's own."""
    import pymc as pm

    from unbleed.custom_steps import cautions
    from unbleed.custom_steps.generic.family import GraphFamily
    from unbleed.custom_steps.linear.changed_family import ChangedLinearFamily
    from unbleed.custom_steps.sheet.changed_family import ChangedSheetFamily
    from unbleed.custom_steps.sheet.steps import SheetLabelStep
    from unbleed.models.linear.reading import LinearReading
    from unbleed.models.reading import Reading
    from unbleed.models.sheet.build import region_in

    if not isinstance(model, pm.model.core.BaseModel):
        raise InputError(
            f"model must be a pm.Model, not {type(model).__name__}; for images, use separate"
        )
    reading = Reading.of(model)
    with muted(cautions.OPENING):  # the fit gives them
        if reading and reading.blueprint.family == LinearFamily.name:
            linear = LinearReading(reading)
            if linear.is_plain and not steps:
                return LinearFamily(linear.problem, linear.start)
            if ChangedLinearFamily.suits(linear):
                return ChangedLinearFamily(linear, steps)
        if reading and reading.blueprint.family == SheetFamily.name:
            if not steps and _is_plain_sheet(reading):
                return SheetFamily(region_in(reading), reading.blueprint.posed[1])
            if SheetLabelStep.applies(reading):
                return ChangedSheetFamily(reading, steps)
        return GraphFamily(model, steps)


def _is_plain_sheet(reading: "Reading") -> bool:
    variables = variable_dims(reading.blueprint.posed[0])
    plain = all(map(reading.is_own, variables)) and "behind" in reading.intact
    return plain and not reading.added and len(reading.model.deterministics) == 1


def stored_family(tree: xr.DataTree) -> Family | None:
    """As much of a fit's family as the fit itself says."""
    if tree.attrs["family"] == SheetFamily.name:
        return SheetFamily.stored(tree.attrs, tree["known"].to_dataset())
    if tree.attrs["family"] != LinearFamily.name:
        return None
    planes = np.moveaxis(tree["fields"].dataset.mixtures.values, 3, 1)
    return LinearFamily.stored(tree.attrs, planes)
