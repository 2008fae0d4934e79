"""How a Dataset becomes rows: the formula, all that it learned, and where the sites are.

A recipe is stored as JSON, from which nothing but numbers and text is read back.
"""

import functools
import json
import keyword
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError
from ...numerics.calls import Stretches, TermCall
from ...numerics.families.records import recorded
from ...numerics.rows import Array, Rows
from ..files.opening import check_sources
from ..formulas.design import DesignLayout, Levels
from ..formulas.dispersion import Dispersion
from ..formulas.expressions import Expression, Scope
from ..formulas.formula import GRAMMAR, Formula, parse_formula
from ..formulas.inputs import Combinations, dates_as_text, read_inputs, term_calls
from ..formulas.kinds import Kinds, Labelled
from ..formulas.outcome import Outcome
from ..formulas.transforms import Learned
from ..space.geometry import MAPPING
from ..space.layout import plane, with_described_axes
from ..space.locate import Locator, Nowhere, Points, blank_cells, check_covariates
from ..space.numbered_times import Units
from ..space.systems import System
from ..space.timeline import Timeline
from ..tables.faults import BadValues, Faults, counted, listed
from ..tables.table import Cells, Table, named_variable, require
from ..tables.values import clean
from .fields import Fields
from .stored import STORED_KEYS, arguments_from_json
from .summing import AREA, Summing

# A block's design matrix holds about this many numbers at most.
BLOCK_VALUES = 2**23
# Counts packed into 16 bits come back this close to whole, even where the record of the packing is lost.
COUNT_TOLERANCE = 0.01
# The name of a variable that only gives a table its shape. No formula can spell it.
BLANK = "`cells`"


@dataclass(frozen=True)
class Selection:
    """The complete rows of a block, before the formula is evaluated on them.

    `gaps` counts each variable's missing values, and `zeros` the rows with no weight, trials or exposure.
    `times`, in steps, and `other_sites` follow the fields' `timelines` and `other_locators`.
    """

    scope: Scope
    sites: Array
    mask: Array
    gaps: dict[str, int]
    zeros: dict[str, int]
    times: list[Array]
    other_sites: list[Array]


@dataclass(frozen=True)
class Recipe:
    """Everything needed to turn a Dataset into the same columns as at the fit.

    Attributes
    ----------
    formula : str
    fields : Fields
    support : {"counts", "successes", "real", "positive"}
    trials, exposure, weights : str or None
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
    groups : dict of str to tuple
        For each factor of a random term, the combinations of labels that occur, in order.
    bounds : dict of str to tuple
        For each number that a random term reads, its least and greatest value.
    ungrouped : dict of str to int
        How many rows lacked each grouping variable, if any did.
    spans : dict of str to tuple
        The least, the greatest and the mean value of each number that a fixed term or a smooth reads.
    sampled : dict of str to tuple
        For each smooth, the stretches of its variable in which each of its curves has rows.
    grammar : int
        Which reading of the formula was fitted.
    dropped : tuple of (str, str, int)
        For the rows that were left out: a variable, a rule and a count.
    pairings : dict of str to str
        Hashes of how the responses were paired with each variable, and with the rows' places.
    crs : System or None
        The coordinate reference system of the training data.
    part : {"presence", "positive"} or None
        Which part of a hurdle model it reads.
    beside : tuple of str
        Formulas whose variables a row must have too, such as that of a hurdle's other part.
    kinds : Kinds or None
        What says which family each row has, if there are several.
    dispersion : Dispersion or None
    summing : Summing or None
        How the cells lie in areas, if the responses are those of the areas.
    """

    formula: str
    fields: Fields
    support: str
    trials: str | None = None
    exposure: str | None = None
    response_attrs: dict[str, str] = field(default_factory=dict)
    levels: dict[str, Levels] = field(default_factory=dict)
    states: dict[str, Learned] = field(default_factory=dict)
    outcomes: Levels = ()
    tolerance: float = COUNT_TOLERANCE
    weights: str | None = None
    groups: dict[str, Combinations] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    ungrouped: dict[str, int] = field(default_factory=dict)
    spans: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    grammar: int = GRAMMAR
    dropped: tuple[tuple[str, str, int], ...] = field(default=(), compare=False)
    pairings: dict[str, str] = field(default_factory=dict, compare=False)
    crs: System | None = field(default=None, compare=False)
    part: str | None = None
    sampled: dict[str, Stretches] = field(default_factory=dict)
    beside: tuple[str, ...] = ()
    kinds: Kinds | None = None
    dispersion: Dispersion | None = None
    summing: Summing | None = None

    @property
    def locator(self) -> Locator:
        """What gives the rows their own sites."""
        return self.fields.locator

    @property
    def time(self) -> Timeline | None:
        """That of the first field which changes."""
        return next(iter(self.fields.timelines), None)

    @functools.cached_property
    def parsed(self) -> Formula:
        """The checked formula."""
        return parse_formula(self.formula, self.grammar)

    @functools.cached_property
    def design(self) -> DesignLayout:
        """The layout of the columns."""
        return DesignLayout.of(self.parsed, self.levels)

    @functools.cached_property
    def outcome(self) -> Outcome:
        """The reader of the response, the trials, the weights and the offset."""
        trials = self.parsed.trials if self.trials is None else Expression(self.trials)
        exposure = None if self.exposure is None else Expression(self.exposure)
        weights = None if self.weights is None else Expression(self.weights)
        response, offsets = self.parsed.response, self.parsed.offsets
        return Outcome(
            self.support,
            response,
            trials,
            exposure,
            offsets,
            self.outcomes,
            self.tolerance,
            weights,
            self.part,
            self.kinds,
            bool(self.beside),
            self.summing is not None,
        )

    @functools.cached_property
    def others(self) -> tuple[Formula, ...]:
        """The formulas `beside` it."""
        return tuple(map(parse_formula, self.beside))

    @property
    def area_column(self) -> int:
        """That of the training rows' inputs which holds their areas, if they are summed."""
        return self.fields.level_column(len(self.parsed.sources))

    @property
    def conditions(self) -> dict[str, tuple[str, ...]]:
        """The variables on which a response's distribution depends, but not its mean, by their role."""
        found = {"trials": self.outcome.trials, "dispersion": self.dispersion}
        return {role: each.variables for role, each in found.items() if each is not None}

    @functools.cached_property
    def calls(self) -> tuple[TermCall, ...]:
        """The random terms in the formula's order, with what was learned of their variables."""
        return term_calls(self.parsed, self.groups, self.bounds, self.states, self.sampled)

    @property
    def term_columns(self) -> dict[str, tuple[int, ...]]:
        """The design's columns for each fixed term, by its label."""
        return self.design.term_columns

    @functools.cached_property
    def labels(self) -> dict[str, Levels]:
        """The labels seen in each variable that is a factor or a group as it stands."""
        found = [(self.parsed.factors[name].expression, levels) for name, levels in self.levels.items()]
        for source in self.parsed.sources:
            if source.categorical and source.name in self.groups:
                found += zip(source.parts, zip(*self.groups[source.name], strict=True), strict=True)
        if self.dispersion:
            found += [
                (self.dispersion.parsed.factors[key].expression, own)
                for key, own in self.dispersion.levels.items()
            ]
        found += [(Expression(each.name), each.levels) for each in self._labelled_variables]
        known = reversed(found)  # the formula's own order of the levels prevails
        return {part.text: tuple(dict.fromkeys(seen)) for part, seen in known if part.operation == "variable"}

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the design's columns."""
        return self.design.columns

    def own_column(self, name: str) -> Array:
        """Which of the design's columns, if any, is this variable as it stands."""
        plain = [key for key, each in self.parsed.factors.items() if each.expression == Expression(name)]
        return np.isin(self.columns, plain)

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
        notes = []
        if self.outcomes:
            failure, success = self.outcomes
            notes.append(f"Success is {self.response_name} = {success!r}, and failure is {failure!r}.")
        notes += [
            f"{counted(count, 'row')} lacked the grouping variable {name} and "
            f"{'was' if count == 1 else 'were'} left out."
            for name, count in self.ungrouped.items()
        ]
        notes += dict.fromkeys(each.time.note for each in self.fields if each.time)
        notes += [
            f"{name} has no term of its own in the formula, so its coefficient varies about zero."
            for name in self.fields.varying
            if not self.own_column(name).any()
        ]
        notes += [
            f"The zero of {name} lies far from its values, so the varying part of its coefficient multiplies "
            f"{name} less its mean, {centre:.10g}."
            for name, centre in self.fields.centres.items()
        ]
        return tuple(notes)

    def variables(self, *, response: bool, present: Collection[str] = ()) -> tuple[str, ...]:
        """The variables that are read, apart from the coordinates and the times.

        Without the response, the `conditions` of one role are read if all of them are `present`.
        """
        outcome, names = self.outcome, list(self.outcome.response.expression.variables if response else ())
        for each in self.conditions.values():
            names += each if response or set(each) <= set(present) else ()
        parts = [*self.parsed.covariates, outcome.exposure, outcome.weights if response else None]
        parts += map(Expression, self.fields.varying)
        parts += [part for each in self.others for part in each.covariates]
        names += [name for part in parts if part for name in part.variables]
        names += [AREA] if self.summing and response else []
        return tuple(dict.fromkeys([*names, *(each.name for each in self._labelled_variables)]))

    @property
    def _labelled_variables(self) -> tuple[Labelled, ...]:
        return tuple(each for each in (self.kinds, self.fields.across) if each)

    def table(self, ds: xr.Dataset, *, response: bool, extra: Iterable[str] = (), outputs: int = 0) -> Table:
        """The variables that `rows` needs, broadcast.

        Parameters
        ----------
        response : bool
            Include the response, the trials and the weights, and take the response's dimensions.
        extra : iterable of str
            Further variables to include.
        outputs : int
            How many numbers each cell will give, if they are so many that blocks must be smaller.
        """
        check_sources(ds)
        return self.table_for(ds, max(len(self.columns), outputs), response=response, extra=extra)

    def table_for(self, ds: xr.Dataset, width: int, *, response: bool, extra: Iterable[str] = ()) -> Table:
        """As `table`, with blocks that suit a design of ``width`` columns."""
        names = [*self.variables(response=response), *self.fields.located]
        if self.summing:
            ds = self.summing.spread(ds, [*names, *(extra := list(extra))])
        for time in self.fields.timelines:
            time.require(ds)
            names.append(time.name)
        check_covariates(ds, names, (*self.fields.located, *(self.crs.axes if self.crs else ())), self.spans)
        # A formula may read the coordinates, as a trend does, in a model whose field does not.
        trend = self.crs and not isinstance(self.locator, Points) and set(self.crs.axes) & set(names)
        adopted = self.crs.adopt(ds) if self.crs and trend else None
        prepared = self.fields.prepare(ds if adopted is None else adopted)
        for role, parts in (("exposure", [self.outcome.exposure]), ("offset", self.parsed.offsets)):
            reason = f"The model's {role} is read from it. For rates per unit, supply a constant."
            require(ds, [name for part in parts if part for name in part.variables], reason)
        observed = self.parsed.response.expression.variables
        if not response:
            for name in self.parsed.label_variables:
                require(ds, [name], _new_group_advice(name, self.labels[name]))
            require(prepared, names)
            shapeless = not any(named_variable(prepared, name).ndim for name in names)
            if isinstance(self.locator, Nowhere) and shapeless and (ds.sizes or not names):
                prepared = prepared.assign({BLANK: blank_cells(ds, observed)})
                names.append(BLANK)
        cells = BLOCK_VALUES // max(1, width)
        like = observed if response else None
        table = Table.of(prepared, [*names, *extra], like, cells, observed, plane(ds, self.locator))
        return self._labelled(table, ds)

    def _labelled(self, table: Table, ds: xr.Dataset) -> Table:
        """The table with the coordinates and the grid mapping that its outputs carry."""
        # Sites come from repaired or converted coordinates, but outputs must align with the user's own.
        own = [name for name, each in ds.coords.items() if set(each.dims) <= set(table.dims)]
        coords = {name: ds.variables[name] for name in (*own, *filter(None, [table.grid_mapping]))}
        mapping, assumed = table.grid_mapping, {}
        if self.crs and self.crs.suits(ds, mapping):
            mapping = MAPPING
            coords[MAPPING] = xr.Variable((), 0, self.crs.mapping)
            if isinstance(self.locator, Points):
                assumed = dict(zip(self.locator.variables, self.locator.declared, strict=True))
        if mapping is not None:
            coords = with_described_axes(coords, mapping, assumed)
        return replace(table, coords=coords, grid_mapping=mapping)

    def select(self, cells: Cells, *, response: bool) -> Selection:
        """The rows with nothing missing. With the response, those that carry no information go too."""
        columns, gaps = {}, {}
        mask = np.ones(len(cells), dtype=bool)
        labels = self.parsed.label_variables
        for name in self.variables(response=response, present=cells.columns):
            values = self._with_unused_trials(cells, name)
            if name in labels:
                values = dates_as_text(values, self.labels.get(name, ()))
            columns[name], missing = clean(name, values)
            if missing is not None:
                mask &= ~missing
                gaps[name] = int(np.count_nonzero(missing))
        columns = _subset(columns, mask)
        sites = [_sites(each, cells, mask) for each in (self.locator, *self.fields.other_locators)]
        keep = np.ones(len(sites[0]), dtype=bool)
        for each in sites:
            if np.isnan(each).any():
                keep &= ~np.isnan(each).any(axis=1)
        times = {each.name: self._times(cells, each) for each in self.fields.timelines}
        for name, each in times.items():
            if (undated := np.isnan(each)).any():
                gaps[name] = int(np.count_nonzero(undated))
                keep &= ~undated[mask]
        zeros = {}
        if response and (empty := self.outcome.empty(Scope(columns, self.states, Faults()))).any():
            keep &= ~empty
            zeros = self._zeros(columns, int(np.count_nonzero(empty)))
        if not keep.all():
            mask[np.flatnonzero(mask)] = keep
            columns, sites = _subset(columns, keep), [each[keep] for each in sites]
        scope, steps = Scope(columns, self.states, Faults()), [each[mask] for each in times.values()]
        return Selection(scope, sites[0], mask, gaps, zeros, steps, sites[1:])

    def _with_unused_trials(self, cells: Cells, name: str) -> Array:
        """A variable's values. Trials need not be given for the kinds of row that have none."""
        kinds, values = self.kinds, cells.columns[name]
        own = set(self.conditions.get("trials", ())) - {*self.outcome.response.expression.variables}
        if kinds is None or name not in own or name in self.variables(response=False):
            return values
        tried = [
            level for level, each in zip(kinds.levels, kinds.supports, strict=True) if each == "successes"
        ]
        return np.where(pd.Index(cells.columns[kinds.name]).isin(tried), values, 1)

    def with_traits(self, trials: Array, scope: Scope) -> Array:
        """The trials as a family that differs between rows needs them."""
        if self.kinds:
            return recorded(trials, self.kinds.places(scope)[:, None])
        if self.dispersion and self.part != "presence":
            return recorded(trials, self.dispersion.traits(scope, len(trials)))
        return trials

    def _times(self, cells: Cells, time: Timeline) -> Array:
        units = Units.of(cells.attrs[time.name])
        if time.name in self.variables(response=False):
            time.require_same(units)
        return time.read(cells.columns[time.name], units)

    def _zeros(self, columns: dict[str, Array], empty: int) -> dict[str, int]:
        """The rows without information: those with no weight, and the rest by their trials or exposure."""
        zeros = {} if self.weights is None else {self.weights: int(np.sum(columns[self.weights] == 0))}
        size = self.outcome.trials or self.outcome.exposure
        if self.part == "positive":  # a row with no exposure has a response of zero too
            size = self.outcome.response.expression
        if size:
            zeros[size.text] = zeros.get(size.text, 0) + empty - sum(zeros.values())
        return zeros

    def evaluate(self, cells: Cells, chosen: Selection, *, response: bool) -> tuple[Rows, dict[str, Array]]:
        """The selected rows, and the values of each factor on them."""
        scope, count = chosen.scope, len(chosen.sites)
        observed, trials, offset = self.outcome.read(scope, count, response=response)
        trials = self.with_traits(trials, scope)
        weights = self.outcome.read_weights(scope, count) if response else np.ones(count)
        factors = self.design.evaluate(scope)
        inputs = read_inputs(scope, self.parsed, self.groups, count)
        centres = self.fields.centres
        further = [scope.numbers(Expression(name)) - centres.get(name, 0.0) for name in self.fields.varying]
        further += [*chosen.times, *(each.T for each in chosen.other_sites)]
        further += [self.fields.across.places(scope)] if self.fields.across else []
        further += [scope.columns[AREA]] if self.summing and response else []
        inputs = np.vstack([inputs.T, *further]).T if further else inputs
        scope.faults.check()
        position = cells.position if count == len(cells) else cells.position[chosen.mask]
        design = self.design.matrix(factors, count)
        return Rows(observed, trials, offset, design, chosen.sites, position, weights, inputs), factors

    def rows(self, cells: Cells, *, response: bool, lenient: bool = False) -> tuple[Rows, Array]:
        """The complete rows of a block, and the mask of the cells that they came from.

        Without the response, it is NaN, weights are ones, trials are ones unless ``cells`` has them, and a
        row with no exposure stays, with an offset of −∞. If `lenient`, rows with values that cannot be used
        are left out: in training data those are cells that were not fitted, such as a lake with a level of
        its own.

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
        usable = replace(cells, columns=_subset(cells.columns, mask), position=cells.position[mask])
        return self.rows(usable, response=response)[0], mask

    def to_json(self) -> dict[str, Any]:
        """The recipe as plain JSON values."""
        stored = {name: getattr(self, name) for name in (*STORED_KEYS, "columns")}
        stored["crs"] = self.crs and self.crs.to_json()
        stored |= {"part": self.part} if self.part else {}
        stored |= {"beside": self.beside} if self.beside else {}
        stored |= {"kinds": self.kinds.to_json()} if self.kinds else {}
        stored |= {"dispersion": asdict(self.dispersion)} if self.dispersion else {}
        stored |= {"summing": asdict(self.summing)} if self.summing else {}
        stored["fields"] = [each.to_json() for each in self.fields]
        return dict(json.loads(json.dumps(stored)))

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> "Recipe":
        """The inverse of `to_json`. The formula is checked anew; the rest can only be numbers and text."""
        try:
            recipe = Recipe(**arguments_from_json(stored))
            recipe._check_stored(stored["columns"])
        except DataError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
            raise DataError(f"The stored fit's formula is damaged ({error!r}). Fit it again.") from None
        return recipe

    def _check_stored(self, columns: list[str]) -> None:
        if list(self.columns) != list(columns) or len(self.outcomes) not in (0, 2):
            raise ValueError(f"it does not give the columns {listed(columns)}")
        for source in self.parsed.sources:
            widths = set(map(len, self.groups[source.name])) if source.categorical else None
            if widths not in (None, {len(source.parts)}) or not (widths or source.name in self.bounds):
                raise ValueError(f"what was learned of {source.name} does not suit it")
        for part in (self.parsed.response.expression, *self.parsed.covariates):
            for node in part.learners:
                with np.errstate(all="ignore"):
                    trial = np.atleast_2d(node.detail.apply(np.zeros(1), self.states[node.text]))
                if len(trial) != len(node.detail.labels() or [0]) or not np.isfinite(trial).all():
                    raise ValueError(f"the state of {node.text} does not suit it")


def _sites(locator: Locator, cells: Cells, mask: Array) -> Array:
    if isinstance(locator, Nowhere):
        return cells.position[mask].astype(float)[:, None]
    return locator.sites(_subset({name: cells.columns[name] for name in locator.variables}, mask))


def _subset(columns: dict[str, Array], mask: Array) -> dict[str, Array]:
    if mask.all():
        return columns
    index = np.flatnonzero(mask)
    return {name: values[index] for name, values in columns.items()}


def _new_group_advice(name: str, seen: Levels) -> str:
    """What to do about new data that lacks a grouping variable, with a label of the right type."""
    unused = (f"new{'_' * n}" if isinstance(seen[0], str) else -1 - n for n in range(len(seen) + 1))
    label = next(each for each in unused if each not in seen)
    plain = name.isidentifier() and not keyword.iskeyword(name)
    example = f"{name}={label!r}" if plain else repr({name: label})
    return (
        "The model has an effect for each of its levels, so add it to the new data. A label that the fit has "
        f"not seen stands for a new group, as in new.assign({example})."
    )
