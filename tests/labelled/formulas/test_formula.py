"""What a formula may contain."""

import pytest

from projmcml_xr.errors import DataError
from projmcml_xr.labelled.formulas.formula import parse_formula
from projmcml_xr.numerics.calls import GROUPS
from projmcml_xr.numerics.terms.base import FORMULA_CALLS


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("z ~ I(x^2)", r"Write '\*\*'"),
        ("z ~ x + x^2", "not a power"),
        ("z ~ I(a - a.mean())", "allows.*poly.*sqrt"),
        ("z ~ lag(a)", "allows"),
        ("z ~ np.cumsum(a)", "allows"),
        ("z ~ (x|g) + (0 + x|g)", r"'x\|g' is in the formula twice"),
        ("z ~ (0 + C(f)|g)", r"'f' is a factor.*\(1\|g:f\)"),
        ("z ~ (0 + poly(x, 2)|g)", "several columns"),
        ("z ~ (0 + offset(x)|g)", "cannot stand there"),
        ("z ~ (0|g)", "neither an intercept nor a slope"),
        ("z ~ (1|g) + (1|C(g))", "'g' is in the formula twice"),
        ("z ~ (1|a/b) + (1|b:a)", "twice"),
        ("z ~ (x||g) + (0 + x|g)", "twice"),
        ("z ~ x - (1|g)", "subtracted"),
        ("z ~ x - (w + (1|g))", "own parentheses"),
        ("z ~ x * (1|g)", "crossed"),
        ("z ~ x * -(1|g) + w", "crossed"),
        ("z ~ (1|g):(1|h)", "crossed"),
        ("z ~ (1|g)/x", "nested"),
        ("z ~ ((1|h)|g)", "nested"),
        ("z ~ x + 1|g", "own parentheses"),
        ("z ~ (1|a + b)", "a term each"),
        ("z ~ (1|1)", "needs a grouping variable"),
        ("z ~ (1|)", "cannot be read"),
        ("z ~ (1|a|b)", "cannot be read"),
        ("z ~ (1|g) +", "cannot be read"),
        ("z ~ (1|C(g, contr.sum))", "neither contrasts nor levels"),
        ("z ~ (1|`a:b`) + (0 + x|a:b)", "Rename"),
        ("z ~ I(~a * b > 0)", "could negate"),
        ("z ~ I(a > 0 && b > 0)", "cannot be read"),
        ("z ~ a ~ b", "one response"),
        ("a:b ~ x", "cannot be read"),
        ("a b ~ x", "backticks"),
        ("z^2 ~ x", r"Write '\*\*'"),
        ("z ~ te(x, k=10)", r"bs\(x, df=5\)"),
        ("z ~ .", "Name each term"),
        ("x + y", "one response"),
        ("~ x", "one response"),
        ("z ~ a b", "backticks"),
        ("z ~ log(a", "cannot be read"),
        ("z ~ a +", "cannot be read"),
        ("", "cannot be read|one response"),
        ("z ~ 2:a", "uses no variable"),
        ("z ~ offset(a):b", "cannot stand there"),
        ("z ~ b - offset(a)", r"offset\(-a\)"),
        ("z ~ log(poly(a, 2))", "cannot stand there"),
        ("z ~ log(a, b)", "takes 1"),
        ("z ~ poly(a, 1000000)", "from 1 to 20"),
        ("z ~ bs(a, df=1000000)", "to 2,000"),
        ("z ~ bs(a, dof=4)", "options are: df, knots"),
        ("z ~ C(a, contr.none)", "known contrast"),
        ("z ~ " + "*".join(f"v{i}" for i in range(30)), "2,000 columns"),
        ("z ~ (a + b + c)**40", "2,000 columns"),
        (None, "must be text"),
    ],
)
def test_refusals_say_what_to_write(formula, message):
    with pytest.raises(DataError, match=message):
        parse_formula(formula)


@pytest.mark.parametrize(
    "template",
    [
        "z ~ {}",
        "{} ~ a",
        "z ~ I(a + {})",
        "z ~ poly(a, {})",
        "z ~ C(a, {})",
        "z ~ C(a, levels=[{}])",
        "z ~ C(a, contr.treatment({}))",
        "z ~ offset({})",
        "z ~ (1|{})",
        "z ~ (0 + {}|g)",
        "z - {} ~ a",
        "z ~ I(a & !{})",
        "cbind(z, {}) ~ a",
        "z ~ I([{} for a in b])",
        "z ~ log(a, out={})",
    ],
)
def test_no_position_runs_code(tmp_path, template):
    marker = tmp_path / "marker"
    with pytest.raises(DataError):
        parse_formula(template.format(f"open({str(marker)!r}, 'w')"))
    assert not marker.exists()


@pytest.mark.parametrize(
    ("right", "labels", "terms"),
    [
        ("(1|g)", ["g"], ((),)),
        ("0 + (1|g)", ["g"], ()),
        ("(1|g) - 1 + x", ["g"], (("x",),)),
        ("( 1 | h )+x+((1|factor(g)))", ["h", "g"], ((), ("x",))),
        ("(1|a:b)", ["a:b"], ((),)),
        ("(1|a/b/c)", ["a", "a:b", "a:b:c"], ((),)),
        ("(0 + x|g) + (log(w) - 1|g) + (-1 + x:w|g)", ["x|g", "log(w)|g", "x:w|g"], ((),)),
        ("(x||g)", ["g", "x|g"], ((),)),
        ("(1 + x + w || g)", ["g", "x|g", "w|g"], ((),)),
        ("(0 + x||a/b)", ["x|a", "x|a:b"], ((),)),
        ("(`x | y`||`site (id)`) + (1|class)", ["site (id)", "x | y|site (id)", "class"], ((),)),
        ("I(a | b) + (0 + I(a | b)|g)", ["I(a | b)|g"], ((), ("I(a | b)",))),
        ("I(s == '(1|g) + ~')", [], ((), ("I(s == '(1|g) + ~')",))),
    ],
)
def test_random_terms_are_taken_out_in_order(right, labels, terms):
    formula = parse_formula(f"z ~ {right}")
    assert [term.label for term in formula.random] == labels
    assert formula.terms == terms


def test_a_call_is_a_random_term_while_it_is_listed(monkeypatch):
    text = "z ~ a + walk(log(x), C(g), k=20, cyclic=(0, 365), kind='rw')"
    with pytest.raises(DataError, match="cannot be used"):
        parse_formula(text)
    with monkeypatch.context() as patch:
        patch.setitem(FORMULA_CALLS, "walk", object)
        patch.setitem(FORMULA_CALLS, GROUPS, object)
        (term,) = parse_formula(text).random
    assert (term.function, term.label) == ("walk", "walk(log(x), C(g))")
    assert term.options == {"k": 20, "cyclic": (0, 365), "kind": "rw"}
    assert [(each.name, each.categorical) for each in term.sources] == [("log(x)", False), ("g", True)]
    with pytest.raises(DataError, match="cannot be used"):
        parse_formula(text)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("a - walk(x)", "subtracted"),
        ("a - (b + walk(x))", "subtracted"),
        ("a:walk(x)", "crossed"),
        ("log(walk(x))", "nested"),
        ("walk(x) + walk(x, k=3)", "twice"),
        ("walk(k=3)", "variables first"),
        ("walk(x, k=a)", "must be a number"),
    ],
)
def test_a_call_stands_alone(monkeypatch, right, message):
    monkeypatch.setitem(FORMULA_CALLS, "walk", object)
    with pytest.raises(DataError, match=message):
        parse_formula(f"z ~ {right}")


@pytest.mark.parametrize("name", ["2m_temp", "a.b", "yield", "`a - b`"])
def test_a_response_with_an_odd_name_is_not_arithmetic(name):
    assert parse_formula(f"{name} ~ x").response.expression.variables == (name.strip("`"),)


def test_variables_come_from_the_tree():
    formula = parse_formula("cbind(a.b, `c d`) ~ log(yield) + C(class):scale(scale) + offset(np.log(`l`))")
    assert formula.trials.variables == ("a.b", "c d")
    assert [each.variables for each in formula.covariates] == [("yield",), ("class",), ("scale",), ("l",)]
    assert formula.terms == ((), ("log(yield)",), ("C(class)", "scale(scale)"))
