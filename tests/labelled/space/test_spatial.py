from dataclasses import FrozenInstanceError

import numpy as np
import pytest

from projmcml_xr.errors import DataError
from projmcml_xr.labelled.space.locate import locator_from_json
from projmcml_xr.labelled.space.spatial import Lattice, Matern, named_fields


def test_reprs_show_only_what_was_chosen():
    assert repr(Matern()) == "Matern()"
    assert repr(Matern("x", "y", nu=np.inf, nugget=True)) == "Matern('x', 'y', nu=inf, nugget=True)"
    assert repr(Lattice("y", "x", contiguity="queen")) == "Lattice('y', 'x', contiguity='queen')"
    assert repr(Lattice("county", adjacency=np.eye(99))) == "Lattice('county', adjacency=<ndarray>)"


@pytest.mark.parametrize("spatial", [Matern("x"), Lattice("x")])
def test_specifications_are_frozen(spatial):
    with pytest.raises(FrozenInstanceError):
        spatial.restricted = True


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Matern(["x", "y"]), "one by one"),
        (lambda: Matern("x", "x"), "twice"),
        (lambda: Matern(*"wxyz"), "one to three"),
        (lambda: Matern(nu=0), "positive"),
        (lambda: Matern(nu=np.nan), "positive"),
        (lambda: Matern(nu="2.5"), "positive"),
        (lambda: Matern(nugget=0.1), "True or False"),
        (lambda: Matern("x", geographic=True), "two coordinates"),
        (lambda: Lattice(), "one to three"),
        (lambda: Lattice("y", "x", contiguity="king"), "'rook' or 'queen'"),
        (lambda: Lattice("a", adjacency={}, edges=[]), "not both"),
        (lambda: Lattice("y", "x", edges=[]), "name only"),
        (lambda: Lattice("a", edges=[], contiguity="queen"), "grids and polygons"),
        (lambda: named_fields(("x", "y")), "Matern or a Lattice"),
        (lambda: locator_from_json({"kind": "mesh"}), "unknown spatial structure"),
        (lambda: locator_from_json({"kind": "points"}), "damaged"),
    ],
)
def test_mistakes_are_refused(make, message):
    with pytest.raises(DataError, match=message):
        make()
