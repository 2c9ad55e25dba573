"""A model's own variables, as a fit keeps them."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from unbleed.errors import InputError
from unbleed.models.family import Dims, Point, Values, checked_labels, checked_start, mark_fixed
from unbleed.models.graph.queries import UNCOMPILED, PointFunction, Reader
from unbleed.models.potts import PottsRV, is_potts, lacks_normaliser

_LARGEST_TRACED = 2000  # entries; a larger variable is a field, as is any that covers the lattice
# The names that a fit's own fields and their dims take.
_TAKEN = ("mixtures", "labels", "label_probability", "mixture", "source", "class_id", "channel")
_FEWEST_NODES = 33  # or a table of the classes could pass for a field
_STORED = "value_{}"


def lattice_axis(shape: Sequence[int], lattice: Sequence[int]) -> int | None:
    """Where the sites' axes begin in `shape`, if it has them."""
    axes = [at for at in range(len(shape)) if (*shape[at : at + len(lattice)],) == (*lattice,)]
    return axes[-1] if axes else None


def _dim_name(dim: str) -> str:
    """`az.summary` fails on a dim named `label`."""
    return "class_id" if dim == "label" else dim


class Variables:
    """All but the labels and those named in `skip`: small ones are traced, and fields averaged.

    `sizes` has the dims that the fit's own fields use, those of the sites among them.
    """

    def __init__(self, model: pm.Model, sizes: Mapping[str, int], skip: Collection[str] = ()):
        self.model, self.start = model, model.initial_point(0)
        self.sites = tuple(dim for dim in ("node", "z", "y", "x") if dim in sizes)
        self.lattice = tuple(sizes[dim] for dim in self.sites)
        listed = [*model.free_RVs, *model.deterministics]
        tensors = {v.name: v for v in listed if v.name not in skip and not is_potts(v)}
        self._reader = Reader(model, tensors)
        self.traced: list[str] = []
        self.fields: dict[str, str] = {}  # each one's name in the fit, and in the model
        self.dims: dict[str, Dims] = {}
        for name, value in self._reader(self.start).items():
            stated = model.named_vars_to_dims.get(name) or [None] * value.ndim
            dims = [_dim_name(dim or f"{name}_dim_{axis}") for axis, dim in enumerate(stated)]
            if self._is_small(value):
                self.traced.append(name)
                self.dims[name] = tuple(dims)
                continue
            for at, (dim, size) in enumerate(zip(dims, value.shape, strict=True)):
                if dim in self.sites or sizes.get(dim, size) != size:
                    dims[at] = f"{name}_dim_{at}"
            if (axis := lattice_axis(value.shape, self.lattice)) is not None:
                dims[axis : axis + len(self.sites)] = self.sites
            is_taken = name in (*_TAKEN, *self.sites) or name.endswith("_sd")
            kept = f"{name}_mean" if is_taken else name
            self.fields[kept] = name
            self.dims |= {kept: tuple(dims), f"probe_{kept}": ("probe",)}
        self._labels = [v for v in model.free_RVs if is_potts(v) and v.name not in skip]
        for name, value in self.untraced(self.start).items():
            self.dims.setdefault(name, tuple(f"{name}_dim_{at}" for at in range(value.ndim)))
        self.coords = {
            _dim_name(k): _storable(at) for k, at in model.coords.items() if at is not None
        }

    def _is_small(self, value: np.ndarray) -> bool:
        is_tiny_graph = self.lattice < (_FEWEST_NODES,) and len(self.lattice) == 1
        covers = lattice_axis(value.shape, self.lattice) is not None and not is_tiny_graph
        return value.size <= _LARGEST_TRACED and not covers

    def read(self, point: Point) -> tuple[Values, Values]:
        """The traced variables, and the fields."""
        values = self._reader(point)
        fields = {kept: values[name] for kept, name in self.fields.items()}
        return {name: values[name] for name in self.traced}, fields

    def untraced(self, point: Point) -> Values:
        """The free variables among the fields, and the labels, by their names in the model."""
        values, model = self._reader(point), self.model
        labels = {v.name: point[v.name].astype(np.int8) for v in self._labels}
        return labels | {n: values[n] for n in self.fields.values() if model[n] in model.free_RVs}

    def drawable(self) -> dict[str, Variable]:
        """The traced variables that have a proper prior, and that no labels go into."""

        def is_drawable(tensor: Variable) -> bool:
            ops = [each.owner.op for each in ancestors([tensor]) if each.owner]
            return not any(isinstance(op, PottsRV | FlatRV | HalfFlatRV) for op in ops)

        return {name: self.model[name] for name in self.traced if is_drawable(self.model[name])}

    def probed(self, fields: Values, probes: np.ndarray) -> Values:
        found = {}
        for name in self.fields:
            field, dims = fields[name], self.dims[name]
            axes = [dims.index(dim) for dim in self.sites if dim in dims]
            field = np.moveaxis(field, axes, range(-len(axes), 0))
            flat = field.reshape(-1, math.prod(self.lattice) if axes else field.size)
            found[f"probe_{name}"] = flat.take(probes, axis=1, mode="wrap").mean(0)
        return found

    def annotated(self, posterior: xr.Dataset) -> xr.Dataset:
        """A deterministic may be constant; if its variables are stuck, they say so themselves."""
        for variable in self.model.deterministics:
            if variable.name in self.traced:
                mark_fixed(posterior[variable.name])
        return posterior.assign_attrs(data_names=json.dumps([*map(str, self.model.data_vars)]))

    @cached_property
    def _log_prior(self) -> tuple[list[str], PointFunction | None]:
        model, start = self.model, self.start
        small = [
            variable
            for variable in model.free_RVs
            if not is_potts(variable) and self._is_small(start[model.rvs_to_values[variable].name])
        ]
        if not small:
            return [], None
        logps = [each.sum() for each in model.logp(small, jacobian=False, sum=False)]
        return [each.name for each in small], PointFunction(model, logps, mode=UNCOMPILED)

    def log_prior(self, point: Point) -> Values:
        names, function = self._log_prior
        return dict(zip(names, function(point), strict=True)) if function else {}

    def started(self, given: Values) -> Point:
        """The model's initial point, with the values `given` for some free variables."""
        if not given:
            return dict(self.start)
        model, overrides = self.model, {}
        shapes = Reader(model, {name: model[name] for name in given})(self.start)
        for name, value in given.items():
            variable, dims = model[name], model.named_vars_to_dims.get(name) or ()
            start = checked_start(name, value, shapes[name].shape, dims)
            if is_potts(variable):
                start = checked_labels(name, start, variable.owner.op.classes, len(self.lattice))
            overrides[name] = start.astype(variable.dtype)
        with np.errstate(all="ignore"):
            point = make_initial_point_fn(model=model, overrides=overrides)(0)
        logps = model.logp([model[name] for name in given], sum=False)
        for name, logp in zip(
            given, PointFunction(model, logps, mode=UNCOMPILED)(point), strict=True
        ):
            if not np.isfinite(logp).all():
                raise InputError(f"the start of {name} lies outside its prior's support")
        return point

    def state(self, point: Point) -> dict[str, tuple[Dims, np.ndarray]]:
        """With the logp, by which `verify` knows the model again."""
        state: dict[str, tuple[Dims, np.ndarray]] = {"logp": ((), self._logp(point)[0])}
        for name, value in point.items():
            stored = _STORED.format(name)
            state[stored] = (tuple(f"{stored}_dim_{at}" for at in range(value.ndim)), value)
        return state

    def point(self, state: Values) -> Point:
        return {k: np.asarray(state[_STORED.format(k)], v.dtype) for k, v in self.start.items()}

    @cached_property
    def _logp(self) -> PointFunction:
        """Without any estimate of log Z, which another release may make differently: it cancels
        against the logp of blank labels."""
        model, logp = self.model, self.model.logp()
        for potts in filter(is_potts, model.free_RVs):
            if potts.owner.op.normalised and not lacks_normaliser(potts):
                value = model.rvs_to_values[potts]
                logp -= graph_replace(model.logp([potts]), {value: 0 * value})
        return PointFunction(model, [logp], mode=UNCOMPILED)

    def verify(self, states: Sequence[Values]) -> None:
        vars(self).pop("_logp", None)  # the model may have been added to
        now = {_STORED.format(k): np.shape(v) for k, v in self.model.initial_point(0).items()}
        for state in states:
            then = {k: np.shape(v) for k, v in state.items() if k.startswith(_STORED.format(""))}
            logp = self._logp(self.point(state))[0] if now == then else None
            # A migrated fit may have no logp to go by, or one that was partly in float32.
            if logp is None or not (
                np.isnan(state["logp"]) or np.isclose(logp, state["logp"], rtol=1e-7, atol=1e-4)
            ):
                raise InputError(
                    "this is not the model that was fitted: its variables, terms or data differ"
                )


def _storable(coordinate: Any) -> np.ndarray:
    values = np.asarray(coordinate)
    plain = values.ndim == 1 and values.dtype.kind in "iufU"
    return values if plain else np.array([str(each) for each in coordinate])
