"""Scripts: how anything that takes several passes over the data is written.

A script is a generator that yields a task, such as "the likelihoods at these points", and is sent
its answer. It is deterministic, so the answers so far are all that a checkpoint needs of it. Root
alone runs it, and all ranks do the tasks.
"""

from collections.abc import Generator
from typing import Any, TypeVar

from ._arrays import Array

Answer = dict[str, Array]
T = TypeVar("T")
Script = Generator[Any, Answer, T]
