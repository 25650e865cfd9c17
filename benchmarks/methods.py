"""Iterations and seconds of each method on each kind of problem:  python benchmarks/methods.py"""

from ours import build

import pdecontrol as pc

METHODS = ("trip", "primal-dual", "inexact-sqp", "trins", "dci")
FREE = {"lower": None, "upper": None}
CASES = {
    "semilinear, no bounds, n = 32": ("semilinear", 32, FREE),
    "semilinear, no bounds, n = 256": ("semilinear", 256, FREE),
    "semilinear, n = 128": ("semilinear", 128, {}),
    "semilinear, y <= 0.02, n = 64": ("state-bound", 64, {}),
    "bratu, lam = 8, n = 64": ("bratu", 64, {"lam": 8}),
    "heat probe": ("heat-probe", 20, {}),
    "obstacle flow, n = 12": ("obstacle-flow", 12, {}),
    "conductivity, n = 32": ("conductivity", 32, {}),
}


def cell(case, n, parameters, method):
    try:
        result = pc.solve(build(case, n, **parameters), method, verbose=False)
    except ValueError:
        return "refused"
    inner = sum(row.inner_iterations for row in result.history) / max(result.iterations, 1)
    figures = f"{result.iterations} x {inner:.1f}, {result.seconds:.1f} s"
    return figures if result.converged else f"`{result.status}`"


if __name__ == "__main__":
    print("| problem |", " | ".join(METHODS), "|\n" + "|---" * 6 + "|")
    for name, case in CASES.items():
        print(f"| {name} |", " | ".join(cell(*case, method) for method in METHODS), "|", flush=True)
