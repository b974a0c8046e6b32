"""A complete row's analysis as one call, for groups that are whole and fit one block.

With nothing to communicate, the stages need not return to Python, whose overhead would
otherwise be half of a small problem's time. They are the very kernels that it would call.
"""

from .._arrays import Array
from .compile import helper, kernel
from .maps import add_mapped
from .moments import begin_sums, project_out
from .observation_space import add_gain, solve_innovations
from .random import fill_normals
from .scores import STOCHASTIC


@helper
def _clear(array: Array, first: int) -> None:
    for g in range(array.shape[0]):
        for i in range(first, array.shape[1]):
            row = array[g, i]
            for j in range(len(row)):
                row[j] = 0.0


# fmt: off
@kernel
def analyse_row(
    reading: Array, dt: float, span: float, step: int,
    members: Array, noise: Array, sizes: Array, noise_scale: float,
    origin: Array, words: Array, halves: Array, draws: Array,
    centre: Array, basis: Array, basis_sums: Array,
    model_places: Array, model: Array, error_places: Array, error: Array,
    seen_places: Array, seen: Array, cross_places: Array, cross: Array, levels: Array,
    residuals: Array, sums: Array, solved: Array, work: Array, row_taper: Array, taper: Array,
    scores: Array, tallies: Array,
) -> bool:
    states, rows, model_draws, all_draws, innovation = sizes
    # A literal 0 would compile each kernel once more.
    zero = 0 * rows
    first = zero if dt else model_draws
    stop = all_draws if innovation == STOCHASTIC else model_draws
    if first < stop:
        fill_normals(noise, first, stop, step, origin, words, halves, draws)
        if len(centre):
            begin_sums(members, states, centre, basis, noise, first, stop, basis_sums)
            project_out(noise, first, stop, basis, basis_sums, centre)
    kick = noise_scale * dt**0.5
    if innovation == STOCHASTIC:
        _clear(solved, zero)
        add_mapped(seen_places, seen, kick, noise, zero, solved, zero)
        add_mapped(error_places, error, noise_scale * span**0.5, noise, model_draws, solved, zero)
    begin_sums(members, rows, reading, residuals, members, zero, rows, sums)
    healthy = solve_innovations(
        sums, residuals, reading, levels, dt, span, taper, innovation, work, solved, scores, tallies
    )
    healthy &= add_gain(members, zero, rows, sums, row_taper, solved, scores)
    if dt:
        add_mapped(model_places, model, kick, noise, zero, members, zero)
        add_mapped(cross_places, cross, dt, solved, zero, members, zero)
    _clear(members, rows)
    return healthy
# fmt: on
