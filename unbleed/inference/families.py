"""The one place that knows which families there are."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from unbleed.errors import InputError, muted
from unbleed.inference.linear.family import LinearFamily
from unbleed.inference.sheet_family import SheetFamily
from unbleed.models.family import Family
from unbleed.models.sheet.region import variable_dims

if TYPE_CHECKING:
    import pymc as pm

    from unbleed.models.graph.blueprint import GraphMatch


def family_of(model: "pm.Model", steps: Sequence[Any] = ()) -> Family:
    """The most particular family that is exact for `model`. `steps` are the user's own."""
    import pymc as pm

    from unbleed.custom_steps.sheet.steps import SheetLabelStep
    from unbleed.custom_steps.user_models import potts_gibbs
    from unbleed.inference.changed_sheet import ChangedSheetFamily
    from unbleed.inference.graph_family import GraphFamily
    from unbleed.inference.linear.changed import ChangedLinearFamily
    from unbleed.models.graph.blueprint import GraphMatch
    from unbleed.models.linear.graph_match import LinearMatch
    from unbleed.models.sheet.build import region_in

    if not isinstance(model, pm.model.core.BaseModel):
        raise InputError(
            f"model must be a pm.Model, not {type(model).__name__}; for images, use separate"
        )
    matched = GraphMatch.of(model)
    with muted(potts_gibbs.PREFACE):  # the fit gives them
        if matched and matched.blueprint.family == LinearFamily.name:
            linear = LinearMatch(matched)
            if linear.is_plain and not steps:
                return LinearFamily(linear.problem, linear.start)
            if ChangedLinearFamily.suits(linear):
                return ChangedLinearFamily(linear, steps)
        if matched and matched.blueprint.family == SheetFamily.name:
            if not steps and _is_plain_sheet(matched):
                return SheetFamily(region_in(matched), matched.blueprint.initialised[1])
            if SheetLabelStep.applies(matched):
                return ChangedSheetFamily(matched, steps)
        return GraphFamily(model, steps)


def _is_plain_sheet(matched: "GraphMatch") -> bool:
    variables = variable_dims(matched.blueprint.initialised[0])
    plain = all(map(matched.is_own, variables)) and "behind" in matched.intact
    return plain and not matched.added and len(matched.model.deterministics) == 1


def stored_family(tree: xr.DataTree) -> Family | None:
    """As much of a fit's family as the fit itself says."""
    if tree.attrs["family"] == SheetFamily.name:
        return SheetFamily.stored(tree.attrs, tree["known"].to_dataset())
    if tree.attrs["family"] != LinearFamily.name:
        return None
    planes = np.moveaxis(tree["fields"].dataset.mixtures.values, 3, 1)
    return LinearFamily.stored(tree.attrs, planes)
