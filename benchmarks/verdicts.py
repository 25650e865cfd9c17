"""Can `converged` be trusted? Seeded random problems with known answers, in wild units.

    python benchmarks/verdicts.py [DRAWS] [--first SEED] [--singular | --valleys] [--round-off]

A seed fixes the method, the kind of problem and its data. Each is solved in natural units, and
again with every component, equation and constraint in a unit between 1e-12 and 1e12.
--singular draws entropies and fractional powers instead, with starts next to their singularity.
--valleys draws singular Hessians: a curve of minima, or a valley that falls without end.
--round-off takes units within 1e-14 of 1, to show how many differences are due to round-off alone.
"""

import argparse
import warnings
from collections import Counter

from draws.common import natural, nearly_natural, wild
from draws.planted import algebraic, singular, valley
from draws.rod import pde

METHODS = ["trip", "primal-dual", "inexact-sqp", "trins", "dci"]


def draw(seed, kinds=(algebraic, pde), units=wild):
    """The kind of problem, the method, and the outcomes in natural and in other units."""
    kind, method = kinds[seed // len(METHODS) % len(kinds)], METHODS[seed % len(METHODS)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the loose solver, and trials outside a domain
        return kind.__name__, method, kind(seed, method, natural), kind(seed, method, units)


def faults(first, second):
    both = first.has_verdict and second.has_verdict
    found = {
        "false": first.is_false or second.is_false,
        "no verdict": not both,
        "over 2 more iterations": both and second.iterations > first.iterations + 2,
    }
    return [name for name, holds in found.items() if holds]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("draws", nargs="?", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    for flag, kind in (("--singular", singular), ("--valleys", valley)):
        parser.add_argument(flag, action="store_const", const=[kind], dest="kinds")
    parser.add_argument("--round-off", action="store_true")
    arguments = parser.parse_args()
    units = nearly_natural if arguments.round_off else wild
    counts = {method: Counter() for method in METHODS}
    for seed in range(arguments.first, arguments.first + arguments.draws):
        kind, method, *outcomes = draw(seed, arguments.kinds or (algebraic, pde), units)
        counts[method].update(["draws", *faults(*outcomes)])
        if faults(*outcomes):
            print(seed, kind, method, faults(*outcomes), *outcomes, flush=True)
    for method, count in counts.items():
        print(f"{method:12}", dict(count))


if __name__ == "__main__":
    main()
