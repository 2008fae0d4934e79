"""A stopping rule that the user gives holds, even where it equals a default."""

import pytest

import projmcml_xr as pm
from projmcml_xr.front.description.specification import Options
from projmcml_xr.numerics.families import find_family


def test_only_what_was_not_given_is_eased_for_large_models():
    usual, given = (each.for_large_models(100) for each in (pm.Control(), pm.Control(ess=400, mc_error=0.03)))
    assert (usual.wanted_ess, usual.allowed_error) == (100, 0.1)
    assert (given.wanted_ess, given.allowed_error) == (400, 0.03)


@pytest.mark.parametrize("given", [{}, {"ess": 400}, {"mc_error": 0.03}, {"ess": 50, "mc_error": 0.03}])
def test_a_stored_fit_remembers_what_was_given(given):
    options = Options.checked(find_family("poisson"), "auto", "mcml", False, None, None, pm.Control(**given))
    assert Options.from_json(options.to_json()).control == pm.Control(**given)
