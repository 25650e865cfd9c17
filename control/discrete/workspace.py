"""What the parts of one solve share."""

from collections import Counter
from dataclasses import dataclass, field

from ..linear.matrices import Resources
from ..linear.memory import Budget
from .pattern import Patterns


@dataclass(frozen=True)
class Workspace:
    resources: Resources
    budget: Budget = field(default_factory=Budget)
    counts: Counter[str] = field(default_factory=Counter)
    patterns: Patterns = field(default_factory=Patterns)
