"""What it costs to carry the state by its mean and covariance, and the cure if that matters.

A particle filter assumes no shape. Its likelihood is noisy but unbiased, so importance sampling
with it is still exact. It is tried on a few posterior draws, and takes over if it moves them.
"""

import math

from .._problem.problem import Problem
from .._problem.settings import HybridSettings
from .accuracy import DEAREST_PASS, Change, Draws, Verdict, reseeded, settle_step
from .search import Search
from .steps import DOUBTED_SHIFT, Ladder
from .tasks import PARTICLES, Fidelity, Script

_FEWEST, _MOST = 1024, 16384
# The sd of a log-likelihood that is aimed at, and the largest that sampling can bear.
_WANTED_NOISE, _BEARABLE_NOISE = 0.8, 1.4
# In sds and in log evidence: what calls for a check, and for particles.
_SUSPECT, _MATTERS = Change(0.2, "", 2.0), Change(0.3, "", 2.0)


def _exceeds(change: Change, limit: Change) -> bool:
    return change.shift > limit.shift or abs(change.evidence) > limit.evidence


def _can_resample(problem: Problem, settings: HybridSettings) -> bool:
    is_plain = settings.state_filter == "enkbf" and not settings.localisation
    has_density = not (problem.kind.accumulates or problem.reads_exactly)
    return is_plain and has_density and problem.R.is_diagonal and not problem.is_deterministic


def _enough_particles(search: Search, ladder: Ladder, draws: Draws) -> Script[Fidelity | None]:
    fidelity = search.fidelity._replace(members=_FEWEST, analysis=PARTICLES)
    while True:
        work = search.work_at(fidelity._replace(members=_FEWEST))
        if fidelity.members > (most := min(_MOST, _FEWEST * int(DEAREST_PASS / work))):
            return None
        noise = yield from draws.noise_between(*reseeded(fidelity, 2))
        if (
            math.isnan(noise)
            and (step := ladder.after(fidelity.step))
            and fidelity.step == search.fidelity.step
        ):
            fidelity = fidelity._replace(step=step)  # Particles reach where the step is unstable.
        elif noise <= (_BEARABLE_NOISE if fidelity.members == most else _WANTED_NOISE):
            return fidelity
        elif fidelity.members * (noise / _BEARABLE_NOISE) ** 2 < most:
            factor = math.ceil(1.2 * (noise / _WANTED_NOISE) ** 2)
            fidelity = fidelity._replace(members=min(most, factor * fidelity.members))
        else:
            return None


def _doubt(change: Change) -> str:
    return (
        "Between readings the state's distribution is far from Gaussian, and the filter takes it "
        f"for one. That costs about {max(abs(change.evidence), 1):.0f} in log evidence, and may "
        "bias the estimates beyond their error bars. Check them with `distenkbf evidence` on a "
        'grid, with method = "bootstrap".'
    )


def settle_shape(
    search: Search, ladder: Ladder, settings: HybridSettings, verdict: Verdict
) -> Script[Verdict]:
    """The search may end with another fidelity, and another pool."""
    problem, shape, particles = search.problem, verdict.shape, None
    # A bound, or noise that depends on the state, skews the forecast more than kernels can see.
    is_skewed = problem.brownian_motions or len(problem.positive)
    is_suspect = problem.is_weighted or is_skewed or _exceeds(shape, _SUSPECT)
    if is_suspect and search.has_converged and _can_resample(problem, settings):
        particles = yield from _enough_particles(search, ladder, draws := Draws.of_pool(search))
    if particles:
        shape = yield from draws.change(search.fidelity, reseeded(particles, 2))
    error = math.hypot(verdict.evidence_error, shape.evidence)
    if not (_exceeds(shape, _MATTERS) if particles else verdict.is_misshapen):
        return verdict._replace(evidence_error=error)
    if not particles or settings.refine_members or search.passes_left < 3:
        return verdict._replace(evidence_error=error, doubts=[*verdict.doubts, _doubt(shape)])

    particles, changes = yield from settle_step(search, draws, particles, ladder, settings)
    # Their noise hides a step's last error, which is as large as any that made them take over.
    step = ladder.after(particles.step)
    if step and search.work_at(particles._replace(step=step)) < DEAREST_PASS:
        particles = particles._replace(step=step)
    search.parts = [part._replace(root=1.3 * part.root) for part in search.parts]
    search.start_at(particles)
    yield from search.sample()
    last = changes[-1]
    doubts = [ladder.doubt(particles.step, last.shift, last.name)] * (last.shift > DOUBTED_SHIFT)
    return Verdict(particles, shape.shift, abs(last.evidence), doubts)
