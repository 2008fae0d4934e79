"""Chains on so few coefficients that every draw is kept, and can be weighed again at other values."""

from dataclasses import replace

import numpy as np

from ..algebra import made_definite
from ..control import Control
from ..rows import Array
from ..sampling import chains
from ..sampling.chains import Draws
from .approximation import Approximation
from .driver import USABLE_ERROR, Trial, drive
from .remainder import Remainder, Scores


class HeldChains:
    """Hamiltonian chains go on from where the `previous` ones stood, if the density there is finite."""

    def __init__(
        self,
        at: Approximation,
        information: Array,
        control: Control,
        stream: tuple[int, int],
        previous: chains.Sampler | None,
    ) -> None:
        self._at, self._information, self._stream = at, information, stream
        self._density = density = Remainder.at(at.expansion, at.psi)
        self._runner = runner = at.model.passes.runner
        self._trial: Trial | None = None
        self._batches = 0
        runner.report("sampling")
        runner.expect(0)
        self.sampler: chains.Sampler
        if (
            isinstance(previous, chains.Hamiltonian)
            and np.isfinite((held := density(previous.last.u)).value).all()
        ):
            self.sampler = replace(previous, last=held).warmed(density, runner, *stream, 0)
        else:
            self.sampler = chains.start(density, control.sampler, control.chains, runner, *stream, 0)
        self.width = len(self.sampler.last.u)

    def advance(self, steps: int) -> Trial:
        expansion, psi, before = self._at.expansion, self._at.psi, self._trial
        self._batches += 1
        self._runner.report("sampling")
        self.sampler, draws, accepted = self.sampler.run(
            self._density, steps, self._runner, *self._stream, self._batches
        )
        scores = Scores.of(expansion, psi, expansion.flowing(psi, draws.flat().u, draws.flat().gradient))
        if before is not None:
            accepted = float(np.average([before.acceptance, accepted], weights=[len(before.draws.u), steps]))
            draws, scores = Draws.join([before.draws, draws]), Scores.join([before.scores, scores])
        gradient = expansion.score(psi) if before is None else before.gradient
        self._trial = Trial(self._at, gradient, self._information, self.sampler, draws, scores, accepted)
        return self._trial


def sample(
    at: Approximation,
    control: Control,
    stream: tuple[int, int],
    previous: chains.Sampler | None = None,
    allowance: float = np.inf,
    hurry: bool = False,
    information: Array | None = None,
) -> Trial:
    """Drive such chains. In a `hurry` they stop once they show that the maximum is far.

    Errors are measured against the expansion's information, unless another is given.
    """
    at = replace(at, expansion=at.expansion.anchored(at.psi))
    matrix = made_definite(at.expansion.information(at.psi, at.steps) if information is None else information)

    def far(trial: Trial) -> bool:
        return hurry and trial.gain > control.epsilon and trial.error < USABLE_ERROR

    return drive(lambda rule: HeldChains(at, matrix, rule, stream, previous), control, allowance, far)[1]
