"""How a Dataset becomes rows: the formula, all that it learned, and where the sites are."""

import functools
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from ...errors import DataError
from ...numerics.rows import Array, Rows
from ..files.opening import check_sources
from ..formulas.design import DesignLayout, Levels
from ..formulas.expressions import Expression, Scope
from ..formulas.formula import Formula, parse_formula
from ..formulas.outcome import SUPPORTS, Outcome
from ..formulas.transforms import Learned
from ..space.locate import Locator, locator_from_json
from ..tables.faults import BadValues, Faults, listed
from ..tables.table import Cells, Table, require
from ..tables.values import clean

# A block's design matrix holds about this many numbers at most.
BLOCK_VALUES = 2**23
# Counts packed into 16 bits come back this close to whole, even where the record of the packing is lost.
COUNT_TOLERANCE = 0.01


@dataclass(frozen=True)
class Selection:
    """The complete rows of a block, before the formula is evaluated on them."""

    scope: Scope
    sites: Array
    mask: Array


@dataclass(frozen=True)
class Recipe:
    """Everything needed to turn a Dataset into the same columns as at the fit.

    Attributes
    ----------
    formula : str
    locator : Locator
    support : {"counts", "successes", "real"}
    trials, exposure : str or None
        Names of variables.
    response_attrs : dict
        The response's ``units`` and ``long_name``.
    levels : dict of str to tuple
        The levels of each categorical factor, in order.
    states : dict of str to tuple
        What each transform learned.
    outcomes : tuple
        Failure and success, for a response of two labels.
    tolerance : float
        How far from a whole number a count may lie, as it does after unpacking.
    """

    formula: str
    locator: Locator
    support: str
    trials: str | None = None
    exposure: str | None = None
    response_attrs: dict[str, str] = field(default_factory=dict)
    levels: dict[str, Levels] = field(default_factory=dict)
    states: dict[str, Learned] = field(default_factory=dict)
    outcomes: Levels = ()
    tolerance: float = COUNT_TOLERANCE

    @functools.cached_property
    def parsed(self) -> Formula:
        """The checked formula."""
        return parse_formula(self.formula)

    @functools.cached_property
    def design(self) -> DesignLayout:
        """The layout of the columns."""
        return DesignLayout.of(self.parsed, self.levels)

    @functools.cached_property
    def outcome(self) -> Outcome:
        """The reader of the response, the trials and the offset."""
        trials = self.parsed.trials if self.trials is None else Expression(self.trials)
        exposure = None if self.exposure is None else Expression(self.exposure)
        response, offsets = self.parsed.response, self.parsed.offsets
        return Outcome(self.support, response, trials, exposure, offsets, self.outcomes, self.tolerance)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the design's columns."""
        return self.design.columns

    @property
    def response_name(self) -> str:
        """The response as the formula has it; for ``cbind``, the successes."""
        return self.parsed.response.name

    @property
    def response_long_name(self) -> str:
        """What outputs call the response."""
        return self.response_attrs.get("long_name", self.response_name)

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences for a summary, on what was assumed."""
        if not self.outcomes:
            return ()
        failure, success = self.outcomes
        return (f"Success is {self.response_name} = {success!r}, and failure is {failure!r}.",)

    def variables(self, *, response: bool, trials: bool = False) -> tuple[str, ...]:
        """The variables that are read, apart from the locator's."""
        outcome = self.outcome
        parts = [
            outcome.response.expression if response else None,
            outcome.trials if response or trials else None,
        ]
        parts += [*self.parsed.covariates, outcome.exposure]
        return tuple(dict.fromkeys(name for part in parts if part for name in part.variables))

    def table(
        self, ds: xr.Dataset, *, response: bool, trials: bool = False, extra: Iterable[str] = ()
    ) -> Table:
        """The variables that `rows` needs, broadcast.

        Parameters
        ----------
        response : bool
            Include the response and the trials, and take the response's dimensions.
        trials : bool
            Include the trials, even without the response.
        extra : iterable of str
            Further variables to include.
        """
        check_sources(ds)
        return self.table_for(ds, len(self.columns), response=response, trials=trials, extra=extra)

    def table_for(
        self, ds: xr.Dataset, width: int, *, response: bool, trials: bool = False, extra: Iterable[str] = ()
    ) -> Table:
        """As `table`, with blocks that suit a design of ``width`` columns."""
        prepared = self.locator.prepare(ds)
        for role, parts in (("exposure", [self.outcome.exposure]), ("offset", self.parsed.offsets)):
            reason = f"The model's {role} is read from it. For rates per unit, supply a constant."
            require(ds, [name for part in parts if part for name in part.variables], reason)
        names = [*self.variables(response=response, trials=trials), *self.locator.variables, *extra]
        observed = self.parsed.response.expression.variables
        cells = BLOCK_VALUES // max(1, width)
        table = Table.of(prepared, names, observed if response else None, cells, template=observed)
        # Sites come from repaired or converted coordinates, but outputs must align with the user's own.
        return replace(table, coords={name: ds.variables[name] for name in table.coords})

    def select(self, cells: Cells, *, response: bool) -> Selection:
        """The rows with nothing missing. With the response, those without trials or exposure go too."""
        trials = self.outcome.trials is not None and set(self.outcome.trials.variables) <= set(cells.columns)
        columns, mask = {}, np.ones(len(cells), dtype=bool)
        for name in self.variables(response=response, trials=trials):
            columns[name], missing = clean(name, cells.columns[name])
            if missing is not None:
                mask &= ~missing
        columns = _subset(columns, mask)
        sites = self.locator.sites(
            _subset({name: cells.columns[name] for name in self.locator.variables}, mask)
        )
        keep = np.ones(len(sites), dtype=bool)
        if np.isnan(sites).any():
            keep = ~np.isnan(sites).any(axis=1)
        if response:
            keep &= ~self.outcome.empty(Scope(columns, self.states, Faults()))
        if not keep.all():
            mask[np.flatnonzero(mask)] = keep
            columns, sites = _subset(columns, keep), sites[keep]
        return Selection(Scope(columns, self.states, Faults()), sites, mask)

    def evaluate(self, cells: Cells, chosen: Selection, *, response: bool) -> tuple[Rows, dict[str, Array]]:
        """The selected rows, and the values of each factor on them."""
        scope, count = chosen.scope, len(chosen.sites)
        observed, trials, offset = self.outcome.read(scope, count, response=response)
        factors = self.design.evaluate(scope)
        scope.faults.check()
        position = cells.position if count == len(cells) else cells.position[chosen.mask]
        design = self.design.matrix(factors, count)
        weights, inputs = np.ones(count), np.empty((count, 0))
        return Rows(observed, trials, offset, design, chosen.sites, position, weights, inputs), factors

    def rows(self, cells: Cells, *, response: bool, lenient: bool = False) -> tuple[Rows, Array]:
        """The complete rows of a block, and the mask of the cells that they came from.

        Without the response, it is NaN, trials are ones unless ``cells`` has them, and a row with no
        exposure stays, with an offset of −∞. If `lenient`, rows with values that cannot be used are left
        out: in training data those are cells that were not fitted, such as a lake with a level of its own.

        Raises
        ------
        DataError
            For values that cannot be used, such as infinities and unknown levels.
        """
        chosen = self.select(cells, response=response)
        try:
            return self.evaluate(cells, chosen, response=response)[0], chosen.mask
        except BadValues:
            if not lenient:
                raise
        mask = chosen.mask.copy()
        mask[chosen.mask] = ~functools.reduce(np.logical_or, chosen.scope.faults.masks)
        usable = Cells(_subset(cells.columns, mask), cells.position[mask])
        return self.rows(usable, response=response)[0], mask

    def to_json(self) -> dict[str, Any]:
        """The recipe as plain JSON values."""
        plain = ("formula", "support", "trials", "exposure", "response_attrs", "levels", "states", "outcomes")
        stored = {name: getattr(self, name) for name in (*plain, "tolerance", "columns")}
        return {**json.loads(json.dumps(stored)), "locator": self.locator.to_json()}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> "Recipe":
        """The inverse of `to_json`. The formula is checked anew; the rest can only be numbers and text."""
        try:
            recipe = Recipe(
                formula=stored["formula"],
                locator=locator_from_json(stored["locator"]),
                support=SUPPORTS[SUPPORTS.index(stored["support"])],
                trials=None if stored["trials"] is None else str(stored["trials"]),
                exposure=None if stored["exposure"] is None else str(stored["exposure"]),
                response_attrs={str(key): str(value) for key, value in stored["response_attrs"].items()},
                levels={name: _levels(each) for name, each in stored["levels"].items()},
                states={
                    name: tuple(tuple(map(float, part)) for part in state)
                    for name, state in stored["states"].items()
                },
                outcomes=_levels(stored["outcomes"]) if stored["outcomes"] else (),
                tolerance=float(stored["tolerance"]),
            )
            recipe._check_stored(stored["columns"])
        except DataError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
            raise DataError(f"The stored fit's formula is damaged ({error!r}). Fit it again.") from None
        return recipe

    def _check_stored(self, columns: list[str]) -> None:
        if list(self.columns) != list(columns) or len(self.outcomes) not in (0, 2):
            raise ValueError(f"it does not give the columns {listed(columns)}")
        for part in (self.parsed.response.expression, *self.parsed.covariates):
            for node in part.learners:
                with np.errstate(all="ignore"):
                    trial = np.atleast_2d(node.detail.apply(np.zeros(1), self.states[node.text]))
                if len(trial) != len(node.detail.labels() or [0]) or not np.isfinite(trial).all():
                    raise ValueError(f"the state of {node.text} does not suit it")


def _subset(columns: dict[str, Array], mask: Array) -> dict[str, Array]:
    if mask.all():
        return columns
    index = np.flatnonzero(mask)
    return {name: values[index] for name, values in columns.items()}


def _levels(stored: list[Any]) -> Levels:
    if not stored or not all(isinstance(level, str | int | float) for level in stored):
        raise TypeError("levels must be numbers or text")
    return tuple(stored)
