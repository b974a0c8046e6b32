"""Models as their users write them, awkward idioms included. They are not chosen to compile."""

from . import assorted, forced, life, physical, readings  # noqa: F401  Importing fills MODELS.
from .listing import MODELS, Ordinary

__all__ = ["MODELS", "Ordinary"]
