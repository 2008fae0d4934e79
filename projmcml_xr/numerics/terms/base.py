"""A random term: a name, a basis and a prior. It adds A·a to the linear predictor, with A its columns.

The engine knows no more of a term than `Term`, `Basis` and `Prior` say.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..bases.base import Basis
from ..bases.viewed import View, ViewedBasis
from ..calls import TermCall
from ..extensions.base import Extension
from ..extensions.viewed import Viewed
from ..parameters import Theta
from ..priors.base import Field, Prior
from ..priors.loaded import Loaded
from ..rows import Array
from ..running import Runner


@dataclass(frozen=True, eq=False)
class Term:
    """A term.

    Attributes
    ----------
    name : str
        What users call it.
    restriction : (p, r), optional
        G, if the term is (A − XG)·a.
    call : TermCall, optional
        What asked for it, if the formula did. It is then rebuilt from that, and stores nothing.
    """

    name: str
    basis: Basis
    prior: Prior
    restriction: Array | None = None
    call: TermCall | None = None

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def field(self) -> Field | None:
        """That from which it is made, if it is part of the output called ``field``."""
        return self.prior.in_space

    @property
    def integrated(self) -> bool:
        """Whether it has no columns, but only independent effects, which the passes integrate out."""
        return not self.size

    @property
    def view(self) -> View:
        return self.basis.view if isinstance(self.basis, ViewedBasis) else View()

    def running_on(self, runner: Runner) -> Self:
        return replace(self, prior=self.prior.running_on(runner))

    def anchored(self, theta: Theta) -> Self:
        """As `Field.anchored`."""
        return replace(self, prior=self.prior.anchored(theta)) if isinstance(self.prior, Field) else self

    def explained(self, theta: Theta, root: Array) -> float:
        """As `Field.explained`, given the term's own root."""
        assert self.field is not None
        theta = self.prior.whole(theta) if isinstance(self.prior, Loaded) else theta
        return self.field.explained(theta, root if self.prior is self.field else self.field.root(theta))

    @property
    def confounding(self) -> Array | None:
        """(p, r): how much of it would lie along the covariates if it were not restricted.

        A changing field with no restriction of its own has that of its mean over the times.
        """
        if self.restriction is not None or self.field is None or self.field.confounding is None:
            return self.restriction
        times = self.size // self.field.size
        return np.repeat(self.field.confounding, times, axis=1) / times

    def extension(self, theta: Theta, root: Array) -> Extension:
        """The term at its estimate, as a function of any rows."""
        view = self.view
        typical = {each.name: theta[each.name] + np.log(view.mean_square) for each in self.prior.variances}
        own = self.prior.extension({**theta, **typical}, root)
        if own is None:
            return Extension((self.basis,), root)
        return own if view == View() else Viewed.of(own, view)


# The functions that stand for a term in a formula, each with what builds it.
FORMULA_CALLS: dict[str, Callable[[TermCall], Term]] = {}


def formula_term(function: str) -> Callable[[Callable[[TermCall], Term]], Callable[[TermCall], Term]]:
    """A decorator, which lets formulas call for a term by this name."""

    def register(build: Callable[[TermCall], Term]) -> Callable[[TermCall], Term]:
        FORMULA_CALLS[function] = build
        return build

    return register


def called_for(call: TermCall) -> Term:
    return replace(FORMULA_CALLS[call.function](call), call=call)
