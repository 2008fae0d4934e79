"""A fit on one screen, as text, HTML or JSON."""

import math
import textwrap
from dataclasses import asdict, dataclass
from html import escape
from typing import Any, Self

from ...labelled.tables.faults import counted
from ...version import __version__
from ..analysis.anova import of_smooth
from ..fields import description_of, fields_of, units_of
from ..result import Result
from .smooths import crowding, smooths_of
from .wording import columns_of, inert, number, probability

WIDTH = 96

_TITLE = "Spatial generalized linear mixed model"
_METHODS = {
    "mcml": "Monte Carlo maximum likelihood",
    "laplace": "Laplace approximation",
    "park-haran": "Monte Carlo maximum likelihood, by Park and Haran's algorithms",
}
# Each variable of the estimates, with its heading and significant digits.
_COLUMNS = {
    "estimate": ("estimate", 4),
    "std_error": ("std. error", 3),
    "lower": ("2.5%", 4),
    "upper": ("97.5%", 4),
    "p_value": ("p-value", 3),
    "mc_error": ("MC error", 1),
    "unrestricted": ("unrestricted", 4),
}
# Colours are inherited or translucent, so that one style suits light and dark notebooks.
_STYLE = """<style>
div.projmcml {max-width: 56em; line-height: 1.45; overflow-wrap: anywhere}
div.projmcml dl {display: grid; grid-template-columns: 8.5em 1fr; gap: .1em 1em; margin: .6em 0}
div.projmcml dl dt, div.projmcml dl dd {float: none; width: auto; margin: 0; padding: 0; font-weight: normal}
div.projmcml dt, div.projmcml td:last-child {opacity: .7}
div.projmcml div {overflow-x: auto}
div.projmcml table {border-collapse: collapse; margin: .4em 0; font-size: inherit; color: inherit;
  table-layout: auto; font-variant-numeric: tabular-nums; border-block: 1.5px solid #888a}
div.projmcml thead {border-bottom: 1px solid #888a}
div.projmcml table th, div.projmcml table td {padding: .2em .7em; text-align: right; white-space: nowrap}
div.projmcml table th:first-child, div.projmcml table td:last-child {text-align: left}
div.projmcml table tbody th {font-weight: normal; font-family: monospace}
div.projmcml table tbody tr {background: none}
div.projmcml table tbody tr:nth-child(even) {background: #8881}
div.projmcml p {margin: .5em 0; padding: .3em .8em; border-left: 3px solid #888a}
div.projmcml p.projmcml-warning {border-color: #e69f00; background: #e69f001f}
</style>"""


class Summary(str):
    """What `Fit.summary` returns: a string that shows as itself, and as a table in a notebook."""

    _record: dict[str, Any]
    _page: "_Page"

    @classmethod
    def of(cls, fit: Result) -> Self:
        """The summary of a fit. It needs no training rows."""
        record = _record(fit)
        page = _Page.of(record)
        summary = cls(page.text())
        summary._record, summary._page = record, page
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._page.html()

    def to_dict(self) -> dict[str, Any]:
        """The same facts at full precision, as strict JSON values.

        Returns
        -------
        dict
            ``model``, ``estimates`` by parameter, ``diagnostics``, ``left_out`` (each cause with its
            ``variable``, ``rule`` and ``rows``), ``notes``, ``warnings`` (each with its ``category`` and
            ``message``), ``failed_checks`` (each with its ``name`` and ``message``), ``seed`` and
            ``version``. Numbers that are not finite are None.
        """
        return _strict(self._record)


@dataclass(frozen=True)
class _Page:
    """Every string that is shown, already inert. The table's first row holds its headings."""

    model: list[tuple[str, str]]
    table: list[list[str]]
    quality: list[tuple[str, str]]
    notes: list[str]
    warnings: list[str]
    checks: list[str]

    @staticmethod
    def of(record: dict[str, Any]) -> "_Page":
        return _Page(
            [(label, inert(fact)) for label, fact in _model(record).items()],
            [[inert(cell) for cell in row] for row in _table(record)],
            [(label, inert(fact)) for label, fact in _quality(record).items()],
            [inert(note) for note in record["notes"]],
            [inert(each["message"]) for each in record["warnings"]],
            [inert(each["message"]) for each in record["failed_checks"]],
        )

    def text(self) -> str:
        def wrapped(label: str, fact: str, indent: int = 16) -> str:
            first, rest = label.ljust(indent), " " * indent
            return textwrap.fill(
                fact, WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
            )

        widths = [max(map(columns_of, column)) for column in zip(*self.table, strict=True)]
        rows = []
        for row in self.table:
            gaps = [" " * (width - columns_of(cell)) for cell, width in zip(row, widths, strict=True)]
            numbers = [gap + cell for gap, cell in zip(gaps[1:-1], row[1:-1], strict=True)]
            rows.append("  ".join([row[0] + gaps[0], *numbers, row[-1]]).rstrip())
        sections = [
            [_TITLE, *(wrapped(*each) for each in self.model)],
            rows,
            [wrapped(*each) for each in self.quality],
            [wrapped("Note:", note, 6) for note in self.notes],
            [wrapped("Warning:", warning, 9) for warning in self.warnings],
            [wrapped("Failed check:", check, 14) for check in self.checks],
        ]
        return "\n\n".join("\n".join(lines) for lines in sections if lines)

    def html(self) -> str:
        def tagged(tag: str, cells: list[str]) -> str:
            return "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)

        def listed(facts: list[tuple[str, str]]) -> str:
            return (
                f"<dl>{''.join(tagged('dt', [label]) + tagged('dd', [fact]) for label, fact in facts)}</dl>"
            )

        body = "".join(f"<tr>{tagged('th', row[:1])}{tagged('td', row[1:])}</tr>" for row in self.table[1:])
        table = f"<table><thead><tr>{tagged('th', self.table[0])}</tr></thead><tbody>{body}</tbody></table>"
        parts = [
            f"<strong>{_TITLE}</strong>{listed(self.model)}<div>{table}</div>{listed(self.quality)}",
            *(f"<p><b>Note.</b> {escape(note)}</p>" for note in self.notes),
            *(f'<p class="projmcml-warning"><b>Warning.</b> {escape(each)}</p>' for each in self.warnings),
            *(f'<p class="projmcml-warning"><b>Failed check.</b> {escape(each)}</p>' for each in self.checks),
        ]
        # The last two classes keep MathJax 2 and 3 from typesetting a name with dollar signs.
        return f'{_STYLE}<div class="projmcml tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _record(fit: Result) -> dict[str, Any]:
    specification = fit._specification
    recipe, options, lengths = specification.recipe, specification.options, units_of(specification.recipe)
    columns = {str(name): each.values.tolist() for name, each in fit.estimates.data_vars.items()}
    scalars = {str(name): each.item() for name, each in fit.diagnostics.data_vars.items() if not each.ndim}
    smooths, crowded = _smooths(fit)
    terms = [term for term in fit._surface.terms if term.call is not None and term.name not in smooths]
    return {
        "model": {
            "formula": recipe.formula,
            "family": options.family.name,
            "link": options.family.link_name,
            **({"families": options.family.description, "kind": recipe.kinds.name} if recipe.kinds else {}),
            **specification.further_formulas,
            **({"summed_over": recipe.summing.label} if recipe.summing else {}),
            "trials": recipe.trials,
            "exposure": recipe.exposure,
            "weights": recipe.weights,
            "spatial": description_of(recipe),
            "crs": recipe.crs and recipe.crs.name,
            "range_units": next(iter(lengths.values()), None),
            "lengths": list(lengths),
            **({"units": lengths} if len(set(lengths.values())) > 1 else {}),
            "groups": {term.name: term.size // len(term.call.effects) for term in terms if term.call},
            **({"smooths": smooths} if smooths else {}),
            "method": options.method,
            "reml": options.reml,
        },
        "estimates": {
            name: {column: values[row] for column, values in columns.items()}
            | {"fixed": name in options.fixed}
            for row, name in enumerate(map(str, fit.estimates.parameter.values))
        },
        "diagnostics": scalars
        | {key: str(fit.diagnostics.attrs.get(key)) for key in ("projection", "sampler")},
        "left_out": [{"variable": name, "rule": rule, "rows": rows} for name, rule, rows in recipe.dropped],
        "notes": [
            *recipe.notes,
            *dict.fromkeys(note for each in fields_of(recipe) for note in each.notes),
            *specification.notes,
            *crowded,
        ],
        "warnings": [asdict(each) for each in specification.warnings],
        "failed_checks": [asdict(each) for each in specification.checks],
        "seed": specification.seed,
        "version": str(fit.estimates.attrs.get("projmcml_version", __version__)),
    }


def _smooths(fit: Result) -> tuple[dict[str, dict[str, float]], list[str]]:
    """Each smooth's degrees of freedom and the p-value of its whole curve, and any notes on its basis."""
    found, notes = {}, []
    for prefix, part in fit._by_prefix.items():
        for term in smooths_of(part._surface.terms):
            edf, most = (part.diagnostics[name].sel(term=term.name).item() for name in ("edf", "max_edf"))
            found[prefix + term.name] = {
                "edf": edf,
                "max_edf": most,
                "p_value": of_smooth(part, term).p_value,
            }
            notes += crowding(term, prefix + term.name, edf, most)
    return found, notes


def _model(record: dict[str, Any]) -> dict[str, str]:
    model, found = record["model"], record["diagnostics"]
    roles = "".join(
        f", {role} from {model[role]}" for role in ("trials", "exposure", "weights") if model[role]
    )
    roles += f", summed over {model['summed_over']}" if "summed_over" in model else ""
    smooths = model.get("smooths", {})
    exact = not (found["rank"] or model["groups"] or smooths)  # with no random term nothing is approximated
    facts = {
        "Formula": " ".join(model["formula"].split()),
        "Presence": model.get("presence"),
        "Dispersion": model.get("dispersion"),
        "Family": f"by {model['kind']}; {model['families']}{roles}"
        if "kind" in model
        else f"{model['family'].replace('_', ' ')}, {model['link']} link{roles}",
        "Space": model["spatial"] + _lengths(model),
        "CRS": model["crs"],
        "Groups": ", ".join(f"{label} ({count:,})" for label, count in model["groups"].items()),
        "Smooths": "; ".join(
            f"{label}, {each['edf']:.1f} effective degrees of freedom of {each['max_edf']:,}, "
            f"p-value {probability(each['p_value'])}"
            for label, each in smooths.items()
        ),
        "Rows": f"{found['n_rows']:,} used"
        + f" as {found['n_obs']:,.6g} observations" * (found["n_obs"] != found["n_rows"])
        + f", {found['n_dropped']:,} left out"
        + " for a missing value or a zero weight" * bool(found["n_dropped"] and model["weights"]),
        "Left out": _left_out(record["left_out"], found["n_dropped"]),
        "Rank": _rank(found["rank"], found["variance_explained"], found["projection"]),
        "Method": ("Maximum likelihood" if exact else _METHODS[model["method"]])
        + ", REML" * model["reml"]
        + f"; seed {record['seed']}",
    }
    return {label: fact for label, fact in facts.items() if fact}


def _lengths(model: dict[str, Any]) -> str:
    """The units of the ranges."""
    by_units: dict[str, list[str]] = {}
    for name in model["lengths"]:
        units = model.get("units", {}).get(name, model["range_units"])
        by_units.setdefault(units or "the coordinates' units", []).append(name)
    return "".join(
        f"; range{'s' * (len(names) > 1)} {' and '.join(names)} in {units}"
        for units, names in by_units.items()
    )


def _rank(rank: int, share: float, projection: str) -> str:
    """How the field is held."""
    # A Moran basis is measured against the smooth patterns alone, since its prior has no others.
    whole = "the graph's smooth patterns" if projection == "moran" else "the field's variance"
    kept = f", with {share:.1%} of {whole}" * math.isfinite(share)
    if projection == "neighbours":
        nodes = "sites" if share == 1 else f"nodes of a grid{kept}"
        return f"{rank:,} {nodes}; full resolution, by nearest neighbours"
    projected = f"; {projection} projection" * (projection != "moran" and share < 1)
    return f"{rank:,}{kept}{projected}" if rank else ""


def _left_out(causes: list[dict[str, Any]], total: int) -> str:
    """Such as "20 rows where depth is outside its valid_range", for each variable and rule."""

    def said(rule: str) -> str:
        if rule in ("missing", "zero"):
            return f"is {rule}"
        return f"is outside its {rule}" if rule.startswith("valid_") else f"equals its {rule}"

    parts = [
        f"{counted(each['rows'], 'row')} where {each['variable']} {said(each['rule'])}" for each in causes
    ]
    overlap = sum(each["rows"] for each in causes) > total
    return "; ".join(parts) + " (some rows have several causes)" * overlap


def _table(record: dict[str, Any]) -> list[list[str]]:
    """The headings, then a row for each parameter. The last column holds the marks."""
    rows = record["estimates"]
    hidden = ["mc_error"] if record["diagnostics"]["sampler"] == "none" else []
    shown = [name for name in _COLUMNS if name not in hidden and all(name in row for row in rows.values())]

    def cell(row: dict[str, Any], column: str) -> str:
        if row["fixed"] and column not in ("estimate", "unrestricted"):
            return ""
        return probability(row[column]) if column == "p_value" else number(row[column], _COLUMNS[column][1])

    def mark(row: dict[str, Any]) -> str:
        return "fixed" if row["fixed"] else "at boundary" if row["boundary"] else ""

    body = [[name, *(cell(row, column) for column in shown), mark(row)] for name, row in rows.items()]
    return [["", *(_COLUMNS[column][0] for column in shown), ""], *body]


def _quality(record: dict[str, Any]) -> dict[str, str]:
    found, kind = record["diagnostics"], " (restricted)" * record["model"]["reml"]
    error = found["loglik_mc_error"]
    facts = {
        "Log-likelihood": f"{found['loglik']:,.2f}{kind}"
        + f", Monte Carlo error {number(error, 2)}" * (error > 0),
        "AIC, BIC": f"{found['aic']:,.1f}, {found['bic']:,.1f}",
    }
    if math.isfinite(found["ess"]):
        rhat = f", R-hat {found['rhat']:.3f}" * math.isfinite(found["rhat"])
        facts["Draws"] = f"effective sample size (ESS) {found['ess']:,.0f}{rhat}"
    verdict = "yes" if found["converged"] else "NO: do not rely on these estimates. The warnings say why."
    return facts | {"Converged": verdict}


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_strict(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
