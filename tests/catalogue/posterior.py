"""Integrals over the parameters, which assert their own accuracy.

All work is in the priors' normal scores, where the prior is a standard normal.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.special import logsumexp, ndtr, ndtri

MEAN_TOLERANCE = 0.05  # In sds.
STD_TOLERANCE = 0.03
EVIDENCE_TOLERANCE = 0.05
WIDEST_SCORE = 7.5


class Points(NamedTuple):
    """A row for each parameter, then one for the log of each positive parameter."""

    values: np.ndarray
    log_weights: np.ndarray
    # Of each value about its point, where a parameter was integrated in closed form.
    variances: np.ndarray
    # A row for each parameter that was not.
    scores: np.ndarray

    @classmethod
    def join(cls, parts):
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def select(self, chosen):
        return Points(*(array[..., chosen] for array in self))

    def scaled(self, log_factor):
        return self._replace(log_weights=self.log_weights + log_factor)

    def log_total(self):
        return float(logsumexp(self.log_weights))

    def weights(self):
        return np.exp(self.log_weights - self.log_total())

    def moments(self):
        weights = self.weights()
        mean = self.values @ weights
        return mean, np.sqrt(((self.values - mean[:, None]) ** 2 + self.variances) @ weights)


def from_scores(prior, scores):
    scores = np.clip(scores, -WIDEST_SCORE, WIDEST_SCORE)
    # The common priors skip SciPy's quantiles, which cost more than a likelihood.
    if prior.dist.name == "lognorm":
        return prior.kwds["scale"] * np.exp(prior.args[0] * scores)
    if prior.dist.name == "norm":
        return prior.args[0] + prior.args[1] * scores
    distinct, places = np.unique(scores, return_inverse=True)
    values = prior.ppf(ndtr(distinct))[places]
    # Half of a very vague gamma prior underflows to zero.
    return np.where(values == 0, 1e-100, values)


def lattice_quantiles(nodes, weights, levels):
    """Nodes can be over an sd apart, so the mass's normal score is interpolated between cells."""
    spacing = np.diff(np.unique(nodes)).min()
    masses = np.bincount(np.rint((nodes - nodes.min()) / spacing).astype(int), weights)
    normal = ndtri(np.clip(np.cumsum(np.r_[0, masses]), 1e-15, 1 - 1e-15))
    edges = nodes.min() + spacing * (np.arange(len(normal)) - 0.5)
    # Weights at nodes understate a cell's own variance, a twelfth of its width squared.
    normal /= np.sqrt(1 + np.gradient(normal) ** 2 / 12)
    return np.interp(ndtri(levels), np.maximum.accumulate(normal), edges)


def sample_quantiles(draws, weights, levels):
    order = np.argsort(draws)
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, draws[order])


def mixture_quantiles(means, stds, weights, levels):
    def excess(value, level):
        return weights @ ndtr((value - means) / stds) - level

    ends = (means - 6 * stds).min(), (means + 6 * stds).max()
    return [optimize.brentq(excess, *ends, args=(level,)) for level in levels]


class Posterior:
    """`linear` is the index of a parameter with a normal prior that only shifts the readings' mean.

    It is integrated in closed form, which removes the funnel or the mirror modes that it makes.
    Regions more than `depth` below the highest log density are left out.
    """

    def __init__(self, log_likelihood, priors, truth, scan=1024, climbs=6, depth=18, linear=None):
        self.log_likelihood, self.priors, self.linear = log_likelihood, priors, linear
        self.scan, self.climbs, self.depth = scan, climbs, depth
        self.free = [k for k in range(len(priors)) if k != linear]
        self.positive = [prior.support()[0] >= 0 for prior in priors]
        # The truth may lie beyond a prior's bound.
        self.true_scores = ndtri([priors[k].cdf(truth[k]) for k in self.free]).clip(-5, 5)

    def evaluate(self, scores):
        """Points weighted by prior times likelihood, for scores of shape (n, free parameters)."""
        a, variances = np.zeros((2, len(self.priors), len(scores)))
        for k, column in zip(self.free, scores.T, strict=True):
            a[k] = from_scores(self.priors[k], column)
        if self.linear is None:
            log_density = self.log_likelihood(a)
        else:
            log_density, a[self.linear], variances[self.linear] = self.integrate_linear(a)
        log_density = log_density - (scores**2 + np.log(2 * np.pi)).sum(axis=1) / 2
        logs = np.log(a[self.positive])
        return Points(
            np.nan_to_num(np.vstack([a, logs])),
            np.where(np.isfinite(log_density), log_density, -1e12),
            np.nan_to_num(np.vstack([variances, 0 * logs])),
            scores.T,
        )

    def integrate_linear(self, a):
        centre, width = self.priors[self.linear].args
        tripled = np.tile(a, 3)
        tripled[self.linear] = centre + width * np.repeat([-1, 0, 1], a.shape[1])
        below, middle, above = self.log_likelihood(tripled).reshape(3, -1)
        slope, precision = (above - below) / 2, 1 + 2 * middle - above - below
        log_marginal = middle + (slope**2 / precision - np.log(precision)) / 2
        return log_marginal, centre + width * slope / precision, width**2 / precision

    def quantiles(self, points, levels, is_lattice):
        """Of shape (parameters, levels)."""
        points = points.select(points.weights() > 0)
        weights, found = points.weights(), np.empty((len(self.priors), len(levels)))
        rule = lattice_quantiles if is_lattice else sample_quantiles
        for k, row in zip(self.free, points.scores, strict=True):
            found[k] = from_scores(self.priors[k], rule(row, weights, levels))
        if (k := self.linear) is not None:
            stds = np.sqrt(points.variances[k])
            found[k] = mixture_quantiles(points.values[k], stds, weights, levels)
        return found

    def log_density(self, scores):
        return self.evaluate(scores).log_weights

    def climb(self, start):
        nudges = 1e-5 * np.vstack([0 * start, np.eye(len(start))])

        def cost(scores):
            here, *nearby = -self.log_density(scores + nudges)
            return here, (np.array(nearby) - here) / 1e-5

        bounds = [(-WIDEST_SCORE, WIDEST_SCORE)] * len(start)
        options = {"ftol": 1e-7, "maxfun": 150, "maxls": 10}
        top = optimize.minimize(cost, start, jac=True, bounds=bounds, options=options)
        return top.x, -top.fun

    def precision(self, top, step=1e-3):
        axes = step * np.eye(len(top))
        corners = [
            top + s * u + t * v
            for s, t in product((1, -1), repeat=2)
            for u, v in product(axes, repeat=2)
        ]
        both, first, second, neither = self.log_density(np.array(corners)).reshape(4, *axes.shape)
        curvatures, directions = np.linalg.eigh((first + second - both - neither) / (4 * step**2))
        return directions * np.maximum(curvatures, 1) @ directions.T

    def explore(self):
        """The tops that matter, as (scores, precision) and highest first, and other high points.

        Climbs start from the truth and from the best separate points of a scan beyond the prior.
        """
        scan = 1.5 * stats.norm.ppf(stats.qmc.Sobol(len(self.free), seed=0).random(self.scan))
        heights = self.log_density(scan)
        starts = [self.true_scores]
        for point in scan[np.argsort(-heights)]:
            if len(starts) < self.climbs and np.linalg.norm(starts - point, axis=1).min() > 0.7:
                starts.append(point)
        ends = sorted(map(self.climb, starts), key=lambda end: -end[1])
        floor, tops = ends[0][1] - self.depth, []
        for end, height in ends:
            if height > floor and all((end - top) @ P @ (end - top) > 4 for top, P in tops):
                tops.append((end, self.precision(end)))
        return tops, scan[heights > floor]


def flood(posterior, seeds, origin, spacing):
    """Every lattice node joined to a seed by high ground, and whether its index sum is even."""
    size, base = len(origin), 2**15
    places = base ** np.arange(size)
    moves = np.concatenate([places, -places])
    keys = (np.rint((seeds - origin) / spacing).astype(int) + base // 2) @ places
    seen, parts, even, highest = set(), [], [], -np.inf
    while fresh := set(np.unique(keys).tolist()) - seen:
        seen |= fresh
        assert len(seen) < 3e6, "the lattice is too large"
        keys = np.array(sorted(fresh))
        nodes = keys[:, None] // places % base - base // 2
        parts.append(posterior.evaluate(origin + nodes * spacing))
        even.append(nodes.sum(axis=1) % 2 == 0)
        highest = max(highest, parts[-1].log_weights.max())
        keys = keys[parts[-1].log_weights > highest - posterior.depth, None] + moves
    return Points.join(parts).scaled(np.log(spacing).sum()), np.concatenate(even)


def on_lattice(posterior):
    """The trapezoid rule, following ridges and plateaus as far as they go. Up to 4 parameters."""
    tops, high_points = posterior.explore()
    seeds = np.vstack([[top for top, _ in tops], high_points])
    spacing = np.min([np.diag(precision) ** -0.5 for _, precision in tops], axis=0)
    # Half the nodes of a chequerboard resolve more, the more dimensions there are.
    spacing = np.minimum(0.65 * np.sqrt(len(spacing)) * spacing, 0.5)
    for _ in range(5):
        points, even = flood(posterior, seeds, seeds[0], spacing)
        half = points.select(even).scaled(np.log(2))
        (mean, std), (half_mean, half_std) = points.moments(), half.moments()
        if (
            (abs(half_mean - mean) < MEAN_TOLERANCE * std).all()
            and (abs(half_std - std) < STD_TOLERANCE * std).all()
            and abs(half.log_total() - points.log_total()) < EVIDENCE_TOLERANCE
        ):
            return points
        spacing = spacing / 1.5
    raise AssertionError("the lattice disagrees with half of its own nodes")


def by_sampling(posterior, batch=3000, with_logs=True):
    """Importance sampling, until twice the standard errors are within the tolerances."""
    generator = np.random.default_rng(0)
    tops, _ = posterior.explore()
    shapes = [(top, np.linalg.inv(precision)) for top, precision in tops]

    def draw():
        # The wide parts bound the weights in the tails.
        parts = [
            (stats.multivariate_t(centre, widening * cov, df, seed=generator), share / len(shapes))
            for centre, cov in shapes
            for widening, df, share in ((1, 15, 0.8), (2, 4, 0.2))
        ]
        counts = [round(share * batch) for _, share in parts]
        scores = np.vstack([part.rvs(round(share * batch)) for part, share in parts])
        densities = np.array([part.logpdf(scores) for part, _ in parts])
        log_proposal = logsumexp(densities, b=np.c_[counts] / sum(counts), axis=0)
        return scores, posterior.evaluate(scores).scaled(-log_proposal)

    scores, pilot = draw()
    if len(shapes) == 1:
        shapes = [(pilot.weights() @ scores, np.cov(scores.T, aweights=pilot.weights()))]
    batches = []
    for _ in range(40):
        batches.append(draw()[1])
        points = Points.join(batches)
        weights, (mean, std) = points.weights(), points.moments()
        z = (points.values - mean[:, None]) / std[:, None]
        squares = z**2 + points.variances / std[:, None] ** 2
        if not with_logs:
            z, squares = z[: len(posterior.priors)], squares[: len(posterior.priors)]
        if (
            1 / (weights**2).sum() > 2000
            and 2 * np.linalg.norm(weights * z, axis=1).max() < MEAN_TOLERANCE
            and np.linalg.norm(weights * (squares - 1), axis=1).max() < STD_TOLERANCE
        ):
            return points.scaled(-np.log(len(weights)))
    raise AssertionError("importance sampling did not converge")
