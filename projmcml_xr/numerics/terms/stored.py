"""Terms as a stored fit holds them. The schema is in docs/format.md."""

from collections.abc import Mapping
from dataclasses import replace

from ...errors import DataError
from ..bases.levels import SiteEffects
from ..calls import TermCall
from ..loadings import Loadings
from ..priors.base import FIELD_KINDS, Field
from ..priors.kronecker import Changing
from ..priors.loaded import Loaded
from ..priors.solved import Solved
from ..priors.visits import VisitedField
from ..processes import Process
from ..rows import Stored
from .base import Term, called_for
from .layers import Covariate, changing, loaded, persistent, varying
from .nugget import NUGGET, nugget

FROM_FORMULA, CHANGING, VARYING = "formula", "changing", "varying"


def stored_term(term: Term) -> Stored:
    if term.call is not None:
        return {"kind": FROM_FORMULA, "label": term.call.label}
    if isinstance(term.basis, SiteEffects):
        name = term.name.removeprefix(NUGGET)[1:-1]
        return {"kind": NUGGET, "label": term.name, "name": name, "extent": term.basis.extent}
    field, prior, view = term.field, term.prior, term.view
    assert field is not None
    if isinstance(prior, Loaded):
        loadings = prior.loadings.stored() | {"unit_variance": prior.unit_variance}
        return stored_term(replace(term, prior=prior.inner)) | {"loadings": loadings}
    own = {"kind": field.kind, **field.stored()}
    if isinstance(prior, Solved):
        solved = {"coefficients": prior.coefficients, "draws": prior.draws, "exact_draws": prior.exact_draws}
        return stored_term(replace(term, prior=prior.changing)) | {"solved": solved}
    if isinstance(prior, Changing):
        own = {"kind": CHANGING, "field": own, "column": prior.column, "process": prior.process.stored()}
    elif view.covariate is not None:
        covariate = {"covariate": term.name.rpartition("|")[0], "mean_square": view.mean_square}
        own = {"kind": VARYING, "field": own, "column": view.covariate, **covariate}
    where = {"name": field.name, "site_columns": list(view.sites), "restriction": term.restriction}
    return own | where | {"label": term.name}


def term_from(stored: Stored, calls: Mapping[str, TermCall]) -> Term:
    """The inverse of `stored_term`, given the formula's calls by their labels.

    Before format 6 a model had one field, with no name, on the rows' own sites.
    """
    kind, name, sites = stored["kind"], stored.get("name", ""), tuple(stored.get("site_columns", ()))
    if kind == FROM_FORMULA:
        return called_for(calls[stored["label"]])
    if kind == NUGGET:
        return nugget(stored["extent"], name)
    field = _field_from(stored["field"] if kind in (CHANGING, VARYING) else stored, name)
    if isinstance(field, VisitedField):
        term = changing(field, field.process, field.functions.column, sites)
    elif kind == CHANGING:
        term = changing(field, Process.from_stored(stored["process"], name), stored["column"], sites)
        if "solved" in stored:
            assert isinstance(term.prior, Changing)
            term = replace(term, prior=Solved.of(term.prior, **stored["solved"]))
    elif kind == VARYING:
        term = varying(field, Covariate(stored["covariate"], stored["column"], stored["mean_square"]), sites)
    else:
        term = persistent(field, sites)
    if own := stored.get("loadings"):
        return loaded(term, Loadings.from_stored(own, name), own["unit_variance"])
    return replace(term, restriction=stored.get("restriction"))


def _field_from(stored: Stored, name: str) -> Field:
    if stored["kind"] not in FIELD_KINDS:
        raise DataError(
            f"The stored fit has a term of the unknown kind {stored['kind']!r}. Upgrade projmcml-xr."
        )
    return FIELD_KINDS[stored["kind"]].from_stored(stored, name)
