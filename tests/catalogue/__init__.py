"""Problems whose exact posteriors share no code with the package."""

from . import designed, linear, noise_free, non_gaussian, nonlinear
from .hard import HARD
from .problem import Case, Problem, Reference
from .single_cases import SINGLE_CASES

__all__ = ["HARD", "PROBLEMS", "SINGLE_CASES", "Case", "Problem", "Reference"]

PROBLEMS: dict[str, Problem] = (
    linear.PROBLEMS
    | noise_free.PROBLEMS
    | nonlinear.PROBLEMS
    | non_gaussian.PROBLEMS
    | designed.PROBLEMS
)
