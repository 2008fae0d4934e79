"""Spatial generalized linear mixed models for xarray, by projection-based Monte Carlo maximum likelihood.

Importing the package adds ``ds.projmcml.fit(...)`` to every Dataset. The names in ``__all__``, the accessor
and the command are public; all else may change.
"""

from .errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    ExtrapolationWarning,
    FitWarning,
    RankWarning,
    SeparationWarning,
)
from .front import accessor  # noqa: F401
from .front.analysis.comparison import compare
from .front.families import Families
from .front.fit import Fit
from .front.opening import open_fit
from .front.simulation import simulate
from .front.workflow import fit
from .labelled.files.opening import open_data
from .labelled.files.raster_values import sample_rasters
from .labelled.rows.regions import label_cells
from .labelled.space.patterns import count_points
from .labelled.space.spatial import Across, Lattice, Matern, Time
from .numerics.control import Control
from .version import __version__

__all__ = [
    "Across",
    "BoundaryWarning",
    "Control",
    "ConvergenceWarning",
    "DataError",
    "ExtrapolationWarning",
    "Families",
    "Fit",
    "FitWarning",
    "Lattice",
    "Matern",
    "RankWarning",
    "SeparationWarning",
    "Time",
    "__version__",
    "compare",
    "count_points",
    "fit",
    "label_cells",
    "open_data",
    "open_fit",
    "sample_rasters",
    "simulate",
]
