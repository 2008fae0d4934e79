"""The result of fitting a hurdle model."""

import json
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import xarray as xr

from ...execution.checkpoints import Checkpoints
from ...execution.stores import Target
from ...labelled.arguments import checked_seed
from ...labelled.files import storage
from ...labelled.files.targets import check_apart
from ..analysis import effects
from ..description.specification import store_identity
from ..fit import Fit
from ..plots import Plots
from ..result import Result
from . import residuals
from .parts import POSITIVE, PREFIX, PRESENCE, Whole, joined, part_seed, side_by_side

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The root attribute that marks a stored hurdle model, and holds its `Whole` as JSON.
HURDLE_MARK = "projmcml_hurdle"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HurdleFit(Fit):
    """A `Fit` made of two independent ones, whose means multiply.

    Attributes
    ----------
    parts : dict of str to Fit
        ``"presence"``, a binomial fit of whether the response is above zero, and ``"positive"``, a fit to the
        rows where it is. ``draws``, and the figures that take no name, are the positive part's.
    """

    parts: dict[str, Fit]

    @staticmethod
    def of(presence: Fit, positive: Fit, whole: Whole) -> "HurdleFit":
        tables = joined(presence, positive, whole)
        return HurdleFit(
            *tables, positive._surface, positive._data, parts={PRESENCE: presence, POSITIVE: positive}
        )

    @property
    def _parts(self) -> tuple[Fit, Fit]:
        return self.parts[PRESENCE], self.parts[POSITIVE]

    @property
    def _labels(self) -> dict[str, Any]:
        return self.parts[POSITIVE]._labels | self.parts[PRESENCE]._labels

    @property
    def _by_prefix(self) -> dict[str, Result]:
        return {"": self.parts[POSITIVE], PREFIX: self.parts[PRESENCE]}

    def _owner(self, name: Any) -> tuple[Fit, Any]:
        """The part that a name belongs to, and what that part calls it."""
        if isinstance(name, str) and name.startswith(PREFIX):
            return self.parts[PRESENCE], name.removeprefix(PREFIX)
        return self.parts[POSITIVE], name

    def effect(self, name: str, *, level: float = 0.95, scale: str = "link") -> xr.Dataset:
        return effects.effect(*self._effect_owner(name, scale), level, scale)

    def _effect_owner(self, name: str, scale: str) -> tuple[Result, str]:
        """The mean response is the whole model's, unless the name asks for the chance of presence."""
        part, own = self._owner(name)
        return (self, name) if scale == "response" and own == name else (part, own)

    def anova(self) -> xr.Dataset:
        presence, positive = self._parts
        return side_by_side(presence.anova(), positive.anova(), "term")

    @property
    def plot(self) -> Plots:
        return _HurdlePlots(self.parts[POSITIVE], self)

    def bootstrap(
        self,
        replicates: int = 200,
        *,
        level: float = 0.95,
        seed: int | None = None,
        store: Target | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Each part's bootstrap. The positive part's keeps the zeros where they were observed."""
        seed, checkpoints = checked_seed(seed, self._specification.seed), None
        if store is not None:
            check_apart(store, self._inputs)
            own = self._specification
            checkpoints = Checkpoints.open(
                store, store_identity(own.fingerprint, own.model_fingerprint, own.seed)
            )
        presence, positive = (
            self.parts[part].bootstrap(
                replicates,
                level=level,
                seed=part_seed(part, seed),
                store=None if checkpoints is None else checkpoints.location(part),
                progress=progress,
            )
            for part in (PRESENCE, POSITIVE)
        )
        flags = {name: presence[name] | positive[name] for name in ("boundary", "failed")}
        flags["converged"] = presence.converged & positive.converged
        found = side_by_side(presence.drop_vars(flags), positive.drop_vars(flags), "parameter").assign(flags)
        counted = {
            "n_failed": found.failed,
            "n_boundary": found.boundary,
            "n_not_converged": ~found.converged,
        }
        return found.assign_attrs({name: int(each.sum()) for name, each in counted.items()})

    def profile(self, parameter: str, *, level: float = 0.95, progress: bool | None = None) -> xr.Dataset:
        part, own = self._owner(parameter)
        found = part.profile(own, level=level, progress=progress)
        other = float(self.diagnostics.loglik - part.diagnostics.loglik)
        found["loglik"] = found.loglik.copy(data=found.loglik.values + other)
        return found.assign_attrs(parameter=parameter)

    def simulate(self, draws: int = 1, *, conditional: bool = False, seed: int | None = None) -> xr.DataArray:
        seed = checked_seed(seed, self._specification.seed)
        present, size = (
            self.parts[part].simulate(draws, conditional=conditional, seed=part_seed(part, seed))
            for part in (PRESENCE, POSITIVE)
        )
        return size.copy(data=size.data * present.data)

    def residuals(self, kind: str = "quantile", *, seed: int | None = None) -> xr.DataArray:
        return residuals.residuals(*self._parts, kind, seed)

    def to_datatree(self) -> xr.DataTree:
        own = self._specification
        hashes = json.dumps(asdict(Whole.of(own)))
        marks = {storage.FORMAT_MARK: storage.FORMAT_VERSION, HURDLE_MARK: hashes}
        children = {name: part.to_datatree() for name, part in self.parts.items()}
        return xr.DataTree(xr.Dataset(attrs=own.provenance() | marks), children)


@dataclass(frozen=True, repr=False)
class _HurdlePlots(Plots):
    """Maps are the whole model's. Other figures are the positive part's, unless a name says otherwise."""

    _whole: HurdleFit

    @property
    def _mapped(self) -> Result:
        return self._whole

    def effect(self, name: str, *, scale: str = "link") -> "Figure":
        part, own = self._whole._effect_owner(name, scale)
        return Plots(part).effect(own, scale=scale)

    def profile(self, parameter: str | xr.Dataset | None = None) -> "Figure":
        if not isinstance(parameter, xr.Dataset):
            part, own = self._whole._owner(parameter)
            return part.plot.profile(own)
        part, own = self._whole._owner(parameter.attrs.get("parameter"))
        return part.plot.profile(parameter if own is None else parameter.assign_attrs(parameter=own))
