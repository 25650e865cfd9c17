"""What the parts of one solve share."""

from collections import Counter
from dataclasses import dataclass, field

from ..linear.matrices import Resources
from .pattern import Patterns


@dataclass(frozen=True)
class Workspace:
    resources: Resources
    counts: Counter[str] = field(default_factory=Counter)
    patterns: Patterns = field(default_factory=Patterns)
