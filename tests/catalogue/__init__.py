"""Problems whose exact posteriors share no code with the package."""

from . import designed, linear, noise_free, non_gaussian, nonlinear
from .problem import Case, Problem, Reference

__all__ = ["HARD", "PROBLEMS", "Case", "Problem", "Reference"]

PROBLEMS: dict[str, Problem] = (
    linear.PROBLEMS
    | noise_free.PROBLEMS
    | nonlinear.PROBLEMS
    | non_gaussian.PROBLEMS
    | designed.PROBLEMS
)
HARD: dict[str, Problem] = {}
