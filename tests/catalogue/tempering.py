"""Integrals by Markov chains, for curved ridges and many parameters, where no proposal suffices."""

import numpy as np
from scipy import optimize
from scipy.special import expit

from .posterior import EVIDENCE_TOLERANCE, MEAN_TOLERANCE, STD_TOLERANCE, Points


class Shear:
    """A map that straightens a cloud and keeps volumes.

    Along the principal axes, widest first, each coordinate loses a polynomial in the earlier ones.
    """

    def __init__(self, cloud, degree):
        self.degree, self.centre = degree, cloud.mean(axis=0)
        self.axes = np.linalg.eigh(np.cov(cloud.T))[1][:, ::-1]
        turned = ((cloud - self.centre) @ self.axes).T
        self.widths, self.fits = turned.std(axis=1), []
        for k, terms in self.terms(turned):
            gram = terms @ terms.T
            self.fits.append(np.linalg.solve(gram + 1e-3 * np.eye(len(gram)), terms @ turned[k]))

    def terms(self, turned):
        """For each axis but the first, the products of the earlier coordinates as they then are."""
        terms, degrees = np.ones((1, turned.shape[1])), np.zeros(1, int)
        for k in range(1, len(turned) if self.degree > 1 else 0):
            value, last, last_degrees = turned[k - 1] / self.widths[k - 1], terms, degrees
            blocks = [terms]
            for _ in range(self.degree):
                is_low = last_degrees < self.degree
                last, last_degrees = last[is_low] * value, last_degrees[is_low] + 1
                blocks, degrees = [*blocks, last], np.r_[degrees, last_degrees]
            yield k, (terms := np.vstack(blocks))

    def straight(self, points):
        turned = self.axes.T @ (points - self.centre).T
        flat = turned.copy()
        for k, terms in self.terms(turned):
            flat[k] -= self.fits[k - 1] @ terms
        return flat.T

    def bent(self, flat):
        turned = flat.T.copy()
        for k, terms in self.terms(turned):
            turned[k] += self.fits[k - 1] @ terms
        return self.centre + turned.T @ self.axes.T


class Mixture:
    """Normals laid along a cloud of points by expectation and maximisation."""

    def __init__(self, cloud, count, generator):
        cov = np.cov(cloud.T)
        white = np.linalg.solve(np.linalg.cholesky(cov), cloud.T).T
        starts = white[generator.choice(len(cloud), count, replace=False)]
        shares = np.eye(count)[(white @ starts.T - (starts**2).sum(axis=1) / 2).argmax(axis=1)].T
        for _ in range(8 if count > 1 else 1):
            totals = shares.sum(axis=1) + 1e-9
            self.chances, self.means = totals / totals.sum(), shares @ cloud / totals[:, None]
            offsets = cloud - self.means[:, None]
            scatter = (shares[..., None] * offsets).swapaxes(1, 2) @ offsets
            # One more point, as wide as the cloud, keeps a small part from collapsing.
            self.roots = np.linalg.cholesky((scatter + cov) / (totals[:, None, None] + 1))
            self.inverses = np.linalg.inv(self.roots)
            shares = self.evaluate(cloud)[1]

    def evaluate(self, points):
        """The log density, and each part's share of it, of shape (parts, n)."""
        z = self.inverses @ points.T
        z -= self.inverses @ self.means[..., None]
        widths = np.sqrt(2 * np.pi) * np.diagonal(self.roots, axis1=1, axis2=2)
        logs = np.log(self.chances / widths.prod(1))[:, None] - np.einsum("kin,kin->kn", z, z) / 2
        densities = np.exp(np.maximum(logs - (highest := logs.max(axis=0)), -50))
        return highest + np.log(total := densities.sum(axis=0)), densities / total

    def step(self, points, shares, sizes, generator):
        """Crank-Nicolson within one part, which keeps the mixture. Size 1 forgets the point."""
        parts = (np.cumsum(shares[:-1], axis=0) < generator.random(len(points))).sum(axis=0)
        kicks, means = generator.normal(size=points.shape), self.means[parts]
        for part, root in enumerate(self.roots):
            kicks[parts == part] @= root.T
        return means + np.sqrt(1 - sizes**2) * (points - means) + sizes * kicks

    def draw(self, count, generator):
        shares = np.repeat(self.chances[:, None], count, axis=1)
        return self.step(np.zeros((count, self.means.shape[1])), shares, 1.0, generator)


def log_prior(scores):
    return -(scores**2 + np.log(2 * np.pi)).sum(axis=1) / 2


class Chains:
    """Their proposal is a mixture of so many `parts`, under a shear of that `degree`."""

    def __init__(self, posterior, scores, parts, degree, generator):
        self.posterior, self.generator = posterior, generator
        self.parts, self.degree = parts, degree
        self.scores, self.fits, self.kept = scores, self.log_likelihood(scores), [scores]

    def log_likelihood(self, scores):
        return self.posterior.log_density(scores) - log_prior(scores)

    def learn(self, cloud):
        self.shear = Shear(cloud, self.degree)
        self.mixture = Mixture(self.shear.straight(cloud), self.parts, self.generator)

    def move(self, moves, power=1.0):
        generator, count, flat = self.generator, len(self.scores), self.shear.straight(self.scores)
        density, shares = self.mixture.evaluate(flat)
        for _ in range(moves):
            sizes = np.minimum(10 ** generator.uniform(-0.6, 0.3, (count, 1)), 1)
            new_flat = self.mixture.step(flat, shares, sizes, generator)
            new_density, new_shares = self.mixture.evaluate(new_flat)
            fits = self.log_likelihood(tried := self.shear.bent(new_flat))
            gain = power * (fits - self.fits) + log_prior(tried) - log_prior(self.scores)
            taken = np.log(generator.random(count)) < gain + density - new_density
            self.scores = np.where(taken[:, None], tried, self.scores)
            self.fits = np.where(taken, fits, self.fits)
            flat[taken], density[taken] = new_flat[taken], new_density[taken]
            shares[:, taken] = new_shares[:, taken]

    def resample(self, most):
        """By the likelihood's highest power, up to `most`, that keeps half the effective size."""
        fits, count = self.fits - self.fits.max(), len(self.fits)

        def spare(log_rise):
            weights = np.exp(np.exp(log_rise) * fits)
            return weights.sum() ** 2 / (weights**2).sum() - count / 2

        top = np.log(most)
        rise = most if spare(top) >= 0 else np.exp(optimize.brentq(spare, -40, top))
        below = np.cumsum(np.exp(rise * fits))
        picks = np.searchsorted(below / below[-1], (np.arange(count) + 0.5) / count)
        self.scores, self.fits = self.scores[picks], self.fits[picks]
        return rise

    def temper(self, moves):
        """Sequential Monte Carlo, from the prior to the posterior."""
        left = 1.0
        while left:
            left -= self.resample(left)
            self.learn(self.scores)
            self.move(moves, 1 - left)
        self.kept = [self.scores]

    def sample(self, draws, moves):
        """The proposal learns from the last draws, and is then fixed."""
        self.learn(np.vstack(self.kept)[-20_000:])
        self.kept = []
        for _ in range(draws // len(self.scores)):
            self.move(moves)
            self.kept.append(self.scores)

    def points(self):
        """The last draws, weighted to sum to the evidence, which Meng and Wong's bridge gives."""
        points = self.posterior.evaluate(draws := np.vstack(self.kept))
        own = points.log_weights - self.mixture.evaluate(self.shear.straight(draws))[0]
        flat = self.mixture.draw(len(draws), self.generator)
        theirs = self.posterior.log_density(self.shear.bent(flat)) - self.mixture.evaluate(flat)[0]
        start = np.median(own)
        log_evidence = optimize.brentq(
            lambda log: expit(theirs - log).sum() - expit(log - own).sum(), start - 50, start + 50
        )
        return points._replace(log_weights=np.full(len(draws), log_evidence - np.log(len(draws))))


def until_they_agree(runs, moves):
    """Two runs share no random numbers, so half of their difference is their average's error.

    Both may still be spreading into the tails, but then the evidence goes on rising.
    """
    for run in runs * 3:
        run.sample(6000, moves)  # These only shape the proposal.
    evidence = np.mean([run.points().log_total() for run in runs])
    for draws in (24_000, 48_000, 96_000, 192_000):
        for run in runs:
            run.sample(draws, moves)
        one, other = (run.points() for run in runs)
        (mean, std), (other_mean, other_std) = one.moments(), other.moments()
        before, evidence = evidence, (one.log_total() + other.log_total()) / 2
        if (
            (abs(other_mean - mean) < 2 * MEAN_TOLERANCE * std).all()
            and (abs(other_std - std) < 2 * STD_TOLERANCE * std).all()
            and abs(other.log_total() - one.log_total()) < 2 * EVIDENCE_TOLERANCE
            and abs(evidence - before) < EVIDENCE_TOLERANCE
        ):
            return Points.join([one, other]).scaled(-np.log(2))
    raise AssertionError("two runs of chains disagree")


def by_tempering(posterior, count=1500, parts=4, degree=3, moves=10):
    """From the prior, since a start at the top can miss the ends of a ridge."""
    runs = []
    for generator in map(np.random.default_rng, range(2)):
        scores = generator.normal(size=(count, len(posterior.free)))
        runs.append(Chains(posterior, scores, parts, degree, generator))
        runs[-1].temper(moves)
    return until_they_agree(runs, moves)


def by_chains(posterior, count=384, moves=4):
    """From about the only top, for more parameters than importance sampling can weigh."""
    ((top, precision),), _ = posterior.explore()
    runs = []
    for generator in map(np.random.default_rng, range(2)):
        scores = generator.multivariate_normal(top, np.linalg.inv(precision), 20_000)
        runs.append(Chains(posterior, scores[:count], 1, 1, generator))
        runs[-1].kept = [scores]
    return until_they_agree(runs, moves)
