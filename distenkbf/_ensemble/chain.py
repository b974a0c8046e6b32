"""Binds an ensemble's arrays once to the kernel that analyses a complete row in one call."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._kernels.chain import analyse_row
from .._kernels.maps import NO_MAP
from .analysis import Analysis, ObservationSpace
from .ensemble import Ensemble
from .noise import NoiseTerms

# It saves about 10 µs a row, and takes seconds to compile.
FEWEST_ROWS = 5000


class Chain:
    def __init__(self, ensemble: Ensemble, analysis: ObservationSpace, innovation: int) -> None:
        self._ensemble, self._analysis, self._innovation = ensemble, analysis, innovation
        self._terms: NoiseTerms | None = None
        self._arguments: tuple[Any, ...] = ()

    @classmethod
    def if_worthwhile(
        cls, ensemble: Ensemble, analysis: Analysis, innovation: int
    ) -> "Chain | None":
        data = ensemble.problem.data
        if data is None or len(data.times) < FEWEST_ROWS or ensemble.layout.is_split:
            return None
        if (
            isinstance(analysis, ObservationSpace)
            and len(analysis.blocks(0, ensemble.predicted_row)) == 1
        ):
            return cls(ensemble, analysis, innovation)
        return None

    def _bind(self) -> None:
        ensemble, analysis = self._ensemble, self._analysis
        self._terms = terms = ensemble.terms
        sizes = [ensemble.states, ensemble.predicted_row, ensemble.model_draws, ensemble.all_draws]
        maps = [m or NO_MAP for m in (terms.model, terms.error, terms.seen_model, terms.cross)]
        unused = np.empty(0), ensemble.members, ensemble.members
        self._arguments = (
            *(ensemble.members, ensemble.noise, np.array([*sizes, self._innovation])),
            *(ensemble.noise_scale, *ensemble.normals.arguments),
            *(ensemble.decorrelator.arguments if ensemble.decorrelator else unused),
            *(array for matrix in maps for array in (matrix.places, matrix.values)),
            *(terms.levels, *analysis.arguments, analysis.scores, analysis.tallies),
        )

    def analyse(self, reading: Array, dt: float, span: float) -> bool:
        ensemble = self._ensemble
        if self._terms is not ensemble.terms:
            self._bind()
        ensemble.draws += 1
        return bool(analyse_row(reading, dt, span, ensemble.draws, *self._arguments))
