"""An integral for thin, curved ridges, which no lattice or single proposal covers."""

import numpy as np
from scipy import optimize
from scipy.special import expit, logsumexp

from .posterior import EVIDENCE_TOLERANCE, MEAN_TOLERANCE, STD_TOLERANCE, Points


class Mixture:
    """Normals laid along a cloud of points by expectation and maximisation."""

    def __init__(self, cloud, count, generator):
        cov = np.cov(cloud.T)
        starts = cloud[generator.choice(len(cloud), count, replace=False)]
        shares = np.eye(count)[(cloud @ starts.T - (starts**2).sum(axis=1) / 2).argmax(axis=1)].T
        for _ in range(8):
            totals = shares.sum(axis=1) + 1e-9
            self.chances, self.means = totals / totals.sum(), shares @ cloud / totals[:, None]
            offsets = cloud - self.means[:, None]
            scatter = (shares[..., None] * offsets).swapaxes(1, 2) @ offsets
            # A little of the whole cloud keeps a part with few points from collapsing.
            self.roots = np.linalg.cholesky((scatter + cov / 2) / (totals[:, None, None] + 1 / 2))
            self.inverses = np.linalg.inv(self.roots)
            shares = self.evaluate(cloud)[1]

    def evaluate(self, points):
        """The log density, and each part's share of it, of shape (parts, n)."""
        z = self.inverses @ points.T - self.inverses @ self.means[..., None]
        widths = np.sqrt(2 * np.pi) * np.diagonal(self.roots, axis1=1, axis2=2)
        logs = np.log(self.chances / widths.prod(1))[:, None] - np.einsum("kin,kin->kn", z, z) / 2
        densities = np.exp(np.maximum(logs - (highest := logs.max(axis=0)), -50))
        return highest + np.log(total := densities.sum(axis=0)), densities / total

    def step(self, points, shares, sizes, generator):
        """Crank-Nicolson within one part, which keeps the mixture. Size 1 forgets the point."""
        parts = (np.cumsum(shares[:-1], axis=0) < generator.random(len(points))).sum(axis=0)
        kicks = np.einsum("nij,nj->ni", self.roots[parts], generator.normal(size=points.shape))
        means = self.means[parts]
        return means + np.sqrt(1 - sizes**2) * (points - means) + sizes * kicks

    def draw(self, count, generator):
        shares = np.repeat(self.chances[:, None], count, axis=1)
        return self.step(np.zeros((count, self.means.shape[1])), shares, 1.0, generator)


def log_prior(scores):
    return -(scores**2 + np.log(2 * np.pi)).sum(axis=1) / 2


class Chains:
    """Markov chains that sequential Monte Carlo has brought from the prior to the posterior."""

    def __init__(self, posterior, count, parts, moves, seed):
        self.posterior, self.parts, self.generator = posterior, parts, np.random.default_rng(seed)
        self.scores = self.generator.normal(size=(count, len(posterior.free)))
        self.fits, self.power = self.log_likelihood(self.scores), 0.0
        while self.power < 1:
            self.reweigh()
            self.move(Mixture(self.scores, parts, self.generator), moves)
        self.kept = [self.scores]

    def log_likelihood(self, scores):
        return self.posterior.log_density(scores) - log_prior(scores)

    def reweigh(self):
        """Raises the likelihood's power as far as keeps half the effective size, and resamples."""
        fits, count = self.fits - self.fits.max(), len(self.fits)

        def spare(log_rise):
            weights = np.exp(np.exp(log_rise) * fits)
            return weights.sum() ** 2 / (weights**2).sum() - count / 2

        is_last = spare(most := np.log(1 - self.power)) >= 0
        rise = np.exp(most if is_last else optimize.brentq(spare, -40, most))
        self.power = 1.0 if is_last else self.power + rise
        below = np.cumsum(np.exp(rise * fits))
        picks = np.searchsorted(below / below[-1], (np.arange(count) + 0.5) / count)
        self.scores, self.fits = self.scores[picks], self.fits[picks]

    def move(self, mixture, moves):
        generator, count = self.generator, len(self.scores)
        density, shares = mixture.evaluate(self.scores)
        for _ in range(moves):
            sizes = np.minimum(10 ** generator.uniform(-1, 0.3, (count, 1)), 1)
            tried = mixture.step(self.scores, shares, sizes, generator)
            fits, (new_density, new_shares) = self.log_likelihood(tried), mixture.evaluate(tried)
            gain = self.power * (fits - self.fits) + log_prior(tried) - log_prior(self.scores)
            taken = np.log(generator.random(count)) < gain + density - new_density
            self.scores = np.where(taken[:, None], tried, self.scores)
            self.fits = np.where(taken, fits, self.fits)
            density = np.where(taken, new_density, density)
            shares = np.where(taken, new_shares, shares)

    def sample(self, rounds):
        """New draws, weighted to sum to the evidence, which Meng and Wong's bridge gives."""
        earlier = np.vstack(self.kept)
        mixture = Mixture(earlier[:: len(self.kept) // 4 + 1], 2 * self.parts, self.generator)
        self.kept = []
        for _ in range(rounds):
            self.move(mixture, 8)
            self.kept.append(self.scores)
        points = self.posterior.evaluate(draws := np.vstack(self.kept))
        others = mixture.draw(len(draws), self.generator)
        own = points.log_weights - mixture.evaluate(draws)[0]
        theirs = self.posterior.log_density(others) - mixture.evaluate(others)[0]
        start = logsumexp(theirs) - np.log(len(draws))
        log_evidence = optimize.brentq(
            lambda log: expit(theirs - log).sum() - expit(log - own).sum(), start - 50, start + 50
        )
        return points._replace(log_weights=np.full(len(draws), log_evidence - np.log(len(draws))))


def by_tempering(posterior, count=1500, parts=8, moves=10):
    """Two runs from the prior, which share nothing, go on until they agree.

    Half of their difference is the error of their average.
    """
    runs = [Chains(posterior, count, parts, moves, seed) for seed in range(2)]
    for run in runs:
        run.sample(6)  # These only shape the next proposal.
    for rounds in (16, 24, 48, 96):
        one, other = (run.sample(rounds) for run in runs)
        (mean, std), (other_mean, other_std) = one.moments(), other.moments()
        if (
            (abs(other_mean - mean) < 2 * MEAN_TOLERANCE * std).all()
            and (abs(other_std - std) < 2 * STD_TOLERANCE * std).all()
            and abs(other.log_total() - one.log_total()) < 2 * EVIDENCE_TOLERANCE
        ):
            return Points.join([one, other]).scaled(-np.log(2))
    raise AssertionError("two tempered runs disagree")
