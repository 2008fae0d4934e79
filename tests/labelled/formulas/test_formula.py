"""What a formula may contain."""

import pytest

from projmcml_xr.errors import DataError
from projmcml_xr.labelled.formulas.formula import parse_formula


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("z ~ I(x^2)", r"Write '\*\*'"),
        ("z ~ x + x^2", "not a power"),
        ("z ~ I(a - a.mean())", "allows.*poly.*sqrt"),
        ("z ~ lag(a)", "allows"),
        ("z ~ np.cumsum(a)", "allows"),
        ("z ~ x + (1|g)", r"Random effects.*C\(group\)"),
        ("z ~ s(x, k=10)", r"bs\(x, df=5\)"),
        ("z ~ .", "Name each term"),
        ("x + y", "one response"),
        ("~ x", "one response"),
        ("a / b ~ x", "cbind"),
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


def test_variables_come_from_the_tree():
    formula = parse_formula("cbind(a.b, `c d`) ~ log(yield) + C(class):scale(scale) + offset(np.log(`l`))")
    assert formula.trials.variables == ("a.b", "c d")
    assert [each.variables for each in formula.covariates] == [("yield",), ("class",), ("scale",), ("l",)]
    assert formula.terms == ((), ("log(yield)",), ("C(class)", "scale(scale)"))
