"""The data against the fitted model: responses simulated from it, residuals, and what they say of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ...errors import DataError
from ...execution import progress
from ...labelled.arguments import checked_count, checked_flag, checked_seed
from ...labelled.rows.recipe import Recipe
from ...labelled.rows.training import Training
from ...labelled.tables.table import Cells
from ...numerics.cubes.surfaces import kept_deltas, solved_in, unsolved
from ...numerics.families import Family
from ...numerics.families.several import by_family
from ...numerics.keys import draw_salt, uniforms
from ...numerics.prediction.checks import Tally
from ...numerics.prediction.predictive import normal_scores, response_variance
from ...numerics.prediction.quantiles import variate
from ...numerics.prediction.realisations import Realisations
from ...numerics.prediction.sampled import sampled_deltas, unrooted
from ...numerics.prediction.surface import Surface
from ...numerics.rows import Array, Rows
from ...numerics.running import RESIDUAL_STREAM, RESIMULATION_STREAM, generator
from ..description.advice import Advice
from ..description.warning_records import Verdict
from ..result import Result
from .prediction import mapped

# Draws times cells in one task.
BATCH_VALUES = 2**21
# With this many rows to a random coefficient, their law given the data is as good as normal.
ROWS_TO_NORMALITY = 300


def simulate(fit: Result, draws: Any, conditional: Any, seed: Any) -> xr.DataArray:
    """See `Fit.simulate`. A draw depends on the seed and its index alone."""
    specification, recipe = fit._specification, fit._specification.recipe
    draws, seed = checked_count("draws", draws, 1), checked_seed(seed, specification.seed)
    conditional = checked_flag("conditional", conditional)
    training = fit._training("simulate")
    table, batches = training.table, []
    if "draw" in (*table.dims, *table.coords):
        raise DataError("The name 'draw' is needed for the result. Change it with ds.rename(draw=...).")
    size = max(BATCH_VALUES // int(np.prod(table.block_shape)), 1)
    for start in range(0, draws, size):
        streams = [
            generator(seed, RESIMULATION_STREAM, index) for index in range(start, min(start + size, draws))
        ]
        salts = [draw_salt(rng) for rng in streams]
        links = realise(fit, training, streams, conditional)
        batches.append(table.assemble(_simulate_block, recipe, links, salts, count=len(streams)))
    stack = xr.concat(batches, "output", coords="minimal", compat="override", join="override")
    result = stack.rename(output="draw").assign_coords(draw=np.arange(draws))
    result.attrs = {
        "long_name": f"simulated {recipe.response_long_name}",
        "units": recipe.response_attrs.get("units", "1"),
    }
    result = mapped(result.to_dataset(name="simulated"), table, {})["simulated"]
    return result.assign_attrs(specification.provenance(seed), conditional=int(conditional))


def realise(
    fit: Result, training: Training, streams: Sequence[np.random.Generator], conditional: bool
) -> Realisations:
    """One linear predictor from each stream, with new random terms or with ones drawn given the data."""
    if conditional:
        return realise_given(fit, streams, _informing(fit._surface, training))
    surface = unsolved(fit._surface)
    return Realisations.of(
        surface, np.column_stack([surface.new_delta(rng) for rng in streams]), streams, None
    )


def realise_given(fit: Result, streams: Sequence[np.random.Generator], rows: Rows | None) -> Realisations:
    """Given the data, of which these rows inform any nugget."""
    rows = rows if fit._surface.integrated_variance else None
    return Realisations.of(fit._surface, _given_data(fit, streams), streams, rows)


def has_draws(fit: Result, training: Training) -> bool:
    """Whether it has draws given the data that are good enough to be checked, or a normal law that is."""
    surface = fit._surface
    nearly_normal = surface.family.quadratic or training.n_obs >= ROWS_TO_NORMALITY * len(surface.delta)
    return bool(fit.draws.delta.size or nearly_normal or solved_in(surface))


def realise_for_checks(
    fit: Result, training: Training, streams: Sequence[np.random.Generator]
) -> Realisations:
    """Conditional draws, from chains that are run now if the fit has none.

    Where few rows inform each effect, its law given the data is skewed. Pooled checks are sharp enough to see
    the error of the normal approximation to it, and would blame the model.
    """
    surface = fit._surface
    if has_draws(fit, training):
        return realise(fit, training, streams, conditional=True)
    with fit._refitting("residuals", progress.Silent()) as fitted:
        deltas = sampled_deltas(fitted, len(streams), int(streams[0].integers(2**63)))
    return Realisations.of(surface, deltas, streams, _informing(surface, training))


def _informing(surface: Surface, training: Training) -> Rows | None:
    """The rows that inform any nugget. A fit with one held them all in memory too."""
    return Rows.join(training.blocks.collect()) if surface.integrated_variance else None


def _given_data(fit: Result, streams: Sequence[np.random.Generator]) -> Array:
    """δ, (m, K), from the chains, or from the normal approximation where the fit has none."""
    surface, chains = fit._surface, fit.draws.delta
    for solved in solved_in(surface).values():
        count = solved.exact_draws if len(streams) <= solved.exact_draws else solved.draws
        return np.hstack([kept_deltas(surface, [int(rng.integers(count))], rng) for rng in streams])

    def normal() -> Array:
        beta, root = np.split(surface.spread, [len(surface.whitening)])
        root = root[:, np.count_nonzero(beta.any(axis=0)) :]  # β stays at its estimate
        noise = np.column_stack([rng.standard_normal(root.shape[1]) for rng in streams])
        return surface.delta[:, None] + root @ noise.astype(root.dtype)

    if not chains.size:
        return normal()
    stored = chains.values.reshape(-1, chains.shape[-1])
    reported = stored[[rng.integers(len(stored)) for rng in streams]].T
    hidden = any(term.prior.components < term.prior.rank for term in surface.terms)
    deltas = normal() if hidden else np.empty((len(surface.delta), len(streams)))
    for term, root, delta in zip(surface.terms, surface.roots, surface.by_term(deltas), strict=True):
        shown = term.prior.reported(root)
        own, reported = np.split(reported, [len(shown)])
        delta[: term.prior.components] = unrooted(shown, own)
    return deltas


def _simulate_block(cells: Cells, recipe: Recipe, links: Realisations, salts: list[int]) -> Array:
    rows, kept = recipe.rows(cells, response=False, lenient=True)
    family, result = links.surface.family, np.full((len(salts), len(cells)), np.nan)
    for output, eta, salt in zip(result, links(rows).T, salts, strict=True):
        output[kept] = np.where(np.isneginf(rows.offset), 0, responses(family, rows, eta, salt))
    return result


def responses(family: Family, rows: Rows, eta: Array, salt: int) -> Array:
    """One for each row, which depends on its position and not on its block."""
    return by_family(
        family, rows, lambda own, some, at: variate(own, some.trials, eta[at], uniforms(some.position, salt))
    )


# A check fails below this p-value, so that the three together raise a false alarm 3% of the time at most.
ALARM = 0.01

KINDS = {
    "quantile": "randomized quantile residual",
    "pearson": "Pearson residual",
    "response": "response less its fitted mean",
}


# The checks pool this many draws, which leaves a Monte Carlo error of about a tenth in their normal scores.
# Large data has fewer, so that draws times rows stay within the last number if they can.
MOST_DRAWS, FEWEST_DRAWS, DRAWN_VALUES = 256, 8, 2**22
# Their draws are a means of integration, so no seed of the user's has a say in the verdict.
CHECKS_SEED = 0


@dataclass(frozen=True)
class Drawn:
    """K draws given the data: the linear predictors, and what places each response in a jump of its cdf."""

    links: Realisations
    salts: list[int]

    @staticmethod
    def one(fit: Result, training: Training, seed: int) -> "Drawn":
        """The draw that users see."""
        rng = generator(seed, RESIDUAL_STREAM)
        return Drawn(realise(fit, training, [rng], conditional=True), [draw_salt(rng)])

    @staticmethod
    def many(fit: Result, training: Training) -> "Drawn":
        """Those that the checks pool."""
        streams = check_streams(draws_for(training.n_obs))
        return Drawn(realise_for_checks(fit, training, streams), [draw_salt(rng) for rng in streams])

    def scores(self, rows: Rows) -> Array:
        """The quantile residuals, (n, K)."""
        family, draws = self.links.surface.family, zip(self.links(rows).T, self.salts, strict=True)
        return np.column_stack(
            [normal_scores(family, rows, eta, uniforms(rows.position, salt)) for eta, salt in draws]
        )


def draws_for(rows: int) -> int:
    """How many the checks of so many rows pool."""
    return min(max(DRAWN_VALUES // rows, FEWEST_DRAWS), MOST_DRAWS)


def check_streams(count: int) -> list[np.random.Generator]:
    return [generator(CHECKS_SEED, RESIDUAL_STREAM, 1 + index) for index in range(count)]


def residuals(fit: Result, kind: Any, seed: Any) -> xr.DataArray:
    """See `Fit.residuals`. The checks are always of the quantile residuals, whose law alone is known.

    About the fitted field, residuals are too small and negatively correlated. A draw of the field given the
    data has the same joint law with the data as the true field has, so residuals about it are neither.
    """
    specification, kind = fit._specification, checked_kind(kind)
    seed, training = checked_seed(seed, specification.seed), fit._training("residuals")
    many = Drawn.many(fit, training)
    extent, limit = np.array(specification.extent), specification.space.tested_sites
    tally = training.blocks.reduce(_tally, many, extent, training.n_obs, limit)
    one = Drawn.one(fit, training, seed)
    stack = training.table.assemble(_residual_block, specification.recipe, one, kind, count=1)
    return labelled(fit, stack, training, tally, kind, seed)


def with_link(fit: Result, seed: Any) -> tuple[xr.DataArray, xr.DataArray]:
    """The quantile residuals, and the draw of the linear predictor that they are about.

    If the model is true the two are independent. The residuals and the fitted link are not: that is shrunk
    towards the mean, and made from the very responses that the residuals hold.
    """
    seed, training = checked_seed(seed, fit._specification.seed), fit._training("plot.residuals")
    one = Drawn.one(fit, training, seed)
    stack = training.table.assemble(_with_link_block, fit._specification.recipe, one, count=2)
    return stack.isel(output=0).assign_attrs(long_name=KINDS["quantile"], units="1"), stack.isel(output=1)


def checked_kind(kind: Any) -> str:
    if not isinstance(kind, str) or kind not in KINDS:
        raise DataError(f"kind must be one of {tuple(KINDS)}, not {kind!r}.")
    return kind


def labelled(
    fit: Result, stack: xr.DataArray, training: Training, tally: Tally, kind: str, seed: int
) -> xr.DataArray:
    """Residuals with the checks in their attributes."""
    specification, result = fit._specification, stack.isel(output=0)
    units = specification.recipe.response_attrs.get("units", "1") if kind == "response" else "1"
    result.attrs = {"long_name": KINDS[kind], "units": units, "kind": kind}
    result = mapped(result.to_dataset(name="residual"), training.table, {})["residual"]
    statistics, said = verdicts(fit, training, tally)
    checks = {"checks": "\n".join(each.message for each, _ in said)}
    return result.assign_attrs(statistics | checks | specification.provenance(seed))


def _residual_block(cells: Cells, recipe: Recipe, drawn: Drawn, kind: str) -> Array:
    rows, kept = recipe.rows(cells, response=True)
    result = np.full((1, len(cells)), np.nan)
    if kind == "quantile":
        result[0, kept] = drawn.scores(rows)[:, 0]
    else:
        result[0, kept] = _about_mean(drawn.links.surface, rows, scaled=kind == "pearson")
    return result


def _with_link_block(cells: Cells, recipe: Recipe, drawn: Drawn) -> Array:
    rows, kept = recipe.rows(cells, response=True)
    result = np.full((2, len(cells)), np.nan)
    result[:, kept] = drawn.scores(rows)[:, 0], drawn.links(rows)[:, 0]
    return result


def _about_mean(surface: Surface, rows: Rows, scaled: bool) -> Array:
    """The response less its fitted mean, and over its standard deviation if `scaled`."""
    moments, variance = surface.moments(rows), surface.integrated_variance

    def residual(family: Family, rows: Rows, at: Array | slice) -> Array:
        mean = family.average(moments.link[at], moments.averaged_sd[at])
        difference = rows.response - rows.tries * mean
        if not scaled:
            return difference
        with np.errstate(divide="ignore"):
            eta = moments.link[at] if variance else family.link(mean)
            sd = np.sqrt(response_variance(family, rows.trials, eta, variance))
            return np.divide(difference, sd, out=np.zeros(len(rows)), where=difference != 0)

    return by_family(surface.family, rows, residual)


def _tally(rows: Rows, drawn: Drawn, extent: Array, count: int, limit: int) -> Tally:
    return Tally.of(drawn.scores(rows), rows, extent, count, limit)


def verdicts(
    fit: Result, training: Training, tally: Tally
) -> tuple[dict[str, Any], list[tuple[Verdict, bool]]]:
    """The checks' statistics, and what each says with whether it has failed."""
    weights, neighbours = fit._specification.space.neighbours(tally.sample.sites, fit._surface)
    moran, moran_p = (np.nan, np.nan) if weights is None else tally.correlation(weights)
    uniformity, (ratio, ratio_p) = tally.uniformity(), tally.dispersion()
    advice = Advice(training, fit._specification.options, fit._surface)
    variance = f"{ratio:.3g} (p = {ratio_p:.2g})"
    said = [
        f"The residuals do not have the distribution that the family implies (p = {uniformity:.2g}). "
        f"{advice.on_distribution()}"
        if uniformity < ALARM
        else f"The residuals have the distribution that the family implies (p = {uniformity:.2g}).",
        "A model without a field has no sites, so spatial correlation was not tested."
        if weights is None
        else "There are too few neighbouring sites to test for spatial correlation."
        if np.isnan(moran)
        else f"Neighbouring residuals are correlated (Moran's I = {moran:.2g}, p = {moran_p:.2g}), so the "
        f"field misses a pattern. {advice.on_correlation()}"
        if moran_p < ALARM
        else f"No spatial correlation remains (Moran's I = {moran:.2g}, p = {moran_p:.2g}).",
        f"The responses are overdispersed: the residuals' variance is {variance}. "
        f"{advice.on_overdispersion()}"
        if ratio_p < ALARM
        else f"There is no sign of overdispersion: the residuals' variance is {variance}.",
    ]
    statistics = {
        "uniformity_p_value": uniformity,
        "spatial_correlation": moran,
        "spatial_correlation_p_value": moran_p,
        "neighbours": neighbours,
        "dispersion_ratio": ratio,
        "overdispersion_p_value": ratio_p,
    }
    tests = {"distribution": uniformity, "correlation": moran_p, "overdispersion": ratio_p}
    return statistics, [
        (Verdict(name, text), p < ALARM) for (name, p), text in zip(tests.items(), said, strict=True)
    ]
