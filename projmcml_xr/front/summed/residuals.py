"""The areas' responses against the fitted model: simulations, residuals and their checks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from ...labelled.arguments import checked_count, checked_flag, checked_seed
from ...labelled.rows.training import Training
from ...labelled.space.areas import Areas
from ...numerics.keys import draw_salt, uniforms
from ...numerics.likelihood.totals import Totals
from ...numerics.prediction.checks import Tally
from ...numerics.prediction.predictive import normal_scores
from ...numerics.prediction.realisations import Realisations
from ...numerics.prediction.surface import Surface
from ...numerics.rows import Array, Rows
from ...numerics.running import RESIMULATION_STREAM, generator
from ..analysis import residuals as plain
from ..analysis.suitability import FEWEST_ROWS
from ..description.warning_records import Verdict
from ..result import Result
from .posing import totals_of


@dataclass(frozen=True)
class Fitted:
    """A fit with its training cells and their areas."""

    fit: Result
    training: Training
    totals: Totals

    @staticmethod
    def of(fit: Result, purpose: str) -> "Fitted":
        return Fitted(fit, training := fit._training(purpose), totals_of(training))

    def labelled(self, values: Array) -> xr.DataArray:
        summing = self.training.recipe.summing
        assert summing is not None
        return summing.on_areas(self.fit._training_data("summed_over"), self.totals.keys, values)

    def links(self, drawn: Realisations) -> Array:
        return self.totals.links(self.training.blocks, drawn, len(drawn.salts))

    def scores(self, drawn: plain.Drawn) -> tuple[Array, Array]:
        """The quantile residuals, (a, K), and the links that they are about."""
        rows, links, family = self.totals.rows, self.links(drawn.links), self.fit._surface.family
        pairs = zip(links.T, drawn.salts, strict=True)
        found = [normal_scores(family, rows, eta, uniforms(rows.position, salt)) for eta, salt in pairs]
        return np.column_stack(found), links

    def verdicts(
        self, streams: Sequence[np.random.Generator]
    ) -> tuple[dict[str, object], list[tuple[Verdict, bool]]]:
        specification, rows = self.fit._specification, self.totals.rows
        links = plain.realise_for_checks(self.fit, self.training, streams)
        scores = self.scores(plain.Drawn(links, [draw_salt(rng) for rng in streams]))[0]
        # The sites of a lattice are numbered, and have no middle.
        rows = (
            replace(rows, sites=self.totals.lower)
            if isinstance(specification.recipe.locator, Areas)
            else rows
        )
        tally = Tally.of(
            scores, rows, np.array(specification.extent), len(rows), specification.space.tested_sites
        )
        return plain.verdicts(self.fit, self.training, tally)


def failed_checks(fit: Result, training: Training, totals: Totals) -> tuple[Verdict, ...]:
    """As `suitability.failed_checks`."""
    exact = fit.estimates.boundary.to_series().get("dispersion", False) and totals.linear
    if exact or len(totals) < FEWEST_ROWS or not plain.has_draws(fit, training):
        return ()
    said = Fitted(fit, training, totals).verdicts(plain.check_streams(plain.FEWEST_DRAWS))[1]
    return tuple(each for each, failed in said if failed)


def simulate(fit: Result, draws: object, conditional: object, seed: object) -> xr.DataArray:
    """See `Fit.simulate`."""
    draws, seed = checked_count("draws", draws, 1), checked_seed(seed, fit._specification.seed)
    conditional, own = checked_flag("conditional", conditional), Fitted.of(fit, "simulate")
    streams = [generator(seed, RESIMULATION_STREAM, index) for index in range(draws)]
    salts, recipe = [draw_salt(rng) for rng in streams], own.training.recipe
    links = own.links(plain.realise(fit, own.training, streams, conditional))
    drawn = [
        plain.responses(fit._surface.family, own.totals.rows, *pair)
        for pair in zip(links.T, salts, strict=True)
    ]
    attrs = {
        "long_name": f"simulated {recipe.response_long_name}",
        "units": recipe.response_attrs.get("units", "1"),
    }
    found = own.labelled(np.array(drawn)).assign_coords(draw=np.arange(draws)).rename("simulated")
    return found.assign_attrs(attrs | fit._specification.provenance(seed), conditional=int(conditional))


def residuals(fit: Result, kind: object, seed: object) -> xr.DataArray:
    """See `Fit.residuals`."""
    kind, seed = plain.checked_kind(kind), checked_seed(seed, fit._specification.seed)
    own = Fitted.of(fit, "residuals")
    rows, surface = own.totals.rows, fit._surface
    if kind == "quantile":
        values = own.scores(plain.Drawn.one(fit, own.training, seed))[0][:, 0]
    else:
        link = own.totals.links(own.training.blocks, partial(link_of_mean, surface), 1)[:, 0]
        values = rows.response - surface.family.inverse_link(link)
        values /= np.sqrt(surface.family.variance(rows.trials, link)) if kind == "pearson" else 1
    statistics, said = own.verdicts(plain.check_streams(plain.draws_for(own.training.n_obs)))
    units = own.training.recipe.response_attrs.get("units", "1") if kind == "response" else "1"
    attrs = {"long_name": plain.KINDS[kind], "units": units, "kind": kind}
    checks = {"checks": "\n".join(each.message for each, _ in said)}
    found = own.labelled(values).rename("residual")
    return found.assign_attrs(attrs | statistics | checks | fit._specification.provenance(seed))


def link_of_mean(surface: Surface, cells: Rows) -> Array:
    """That of each cell's predicted mean, as a column."""
    moments = surface.moments(cells)
    return (moments.link + (surface.family.support != "real") * moments.averaged_sd**2 / 2)[:, None]
