"""Tables 5.2, 5.3, 6.1 and 6.2 of Vicente's thesis, rerun:  python benchmarks/thesis.py

Each entry is our number, with the thesis' in brackets. Rejected steps count in both.
"""

import pdecontrol as pc
from pdecontrol.problems import heat_probe, semilinear

VARIANTS = [(r, h) for r in ("decoupled", "coupled") for h in ("reduced-bfgs", "full-bfgs")]
ITERATIVE = {"ksp_type": "gmres", "ksp_gmres_restart": 20, "pc_type": "ilu"}
# The problem, its optimum, the linear solver, and the thesis' iterations for each variant.
ROWS = {
    "5.2: heat probe, gamma = 1e-2": (
        lambda: heat_probe(gamma=1e-2),
        4.316012531904e-5,
        None,
        (14, 20, 17, 18),
    ),
    "5.3, 6.1: heat probe": (heat_probe, 4.303533408881e-5, None, (16, 18, 17, 19)),
    "6.1: heat probe, iterative solves": (
        heat_probe,
        4.303533408881e-5,
        {**ITERATIVE, "pc_type": "jacobi"},
        (16, 18, 29, 48),
    ),
    "6.1: semilinear, n = 16, iterative solves": (
        lambda: semilinear(16),
        0.1109032092673,
        ITERATIVE,
        (18, 20, 27, 39),
    ),
}
# n, the optimum, and the thesis' iterations, state solves and adjoint solves.
MESHES = [
    (16, 0.1109032092673, 18, 54, 37),
    (32, 0.1102635852687, 22, 66, 45),
    (64, 0.1100991820032, 31, 83, 58),
    (128, 0.1100580304432, 49, 147, 99),
]


def run(problem, optimum, solver, **options):
    result = pc.solve(problem, pc.TripOptions(**options), petsc_options=solver, verbose=False)
    if not result.converged or abs(result.objective / optimum - 1) > 1e-6:
        raise SystemExit(f"{options} missed the optimum: {result}")
    return result


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def variants():
    row("table", *(", ".join(variant) for variant in VARIANTS), "default")
    row(*["---"] * 6)
    for name, (build, optimum, solver, theirs) in ROWS.items():
        ours = [run(build(), optimum, solver, trust_region=r, hessian=h) for r, h in VARIANTS]
        cells = [f"{a.iterations} ({b})" for a, b in zip(ours, theirs, strict=True)]
        row(name, *cells, run(build(), optimum, solver).iterations)


def meshes():
    row("6.2: n", "iterations", "state solves", "adjoint solves", "Krylov iterations", "if tight")
    row(*["---"] * 6)
    for n, optimum, *theirs in MESHES:
        loose, tight = (
            run(semilinear(n), optimum, ITERATIVE, hessian="reduced-bfgs", inexact=inexact)
            for inexact in (True, False)
        )
        ours = loose.iterations, loose.counts["state_solves"], loose.counts["adjoint_solves"]
        cells = [f"{a} ({b})" for a, b in zip(ours, theirs, strict=True)]
        row(n, *cells, loose.counts["krylov_iterations"], tight.counts["krylov_iterations"])


if __name__ == "__main__":
    variants()
    print()
    meshes()
