"""The yardstick: one solve of the state equation by Newton's method, CG and GAMG."""

from common import Semilinear, main
from dolfinx.fem.petsc import NonlinearProblem

OPTIONS = {
    "snes_rtol": 1e-8,
    "snes_linesearch_type": "none",
    "snes_lag_preconditioner": 100,
    "snes_error_if_not_converged": True,
    "ksp_type": "cg",
    "ksp_rtol": 1e-5,
    "pc_type": "gamg",
}


def solve(case, n, race):
    model = Semilinear(n)
    model.u.x.array[:] = model.upper
    race.start()
    NonlinearProblem(
        model.F, model.y, bcs=model.bcs, petsc_options=OPTIONS, petsc_options_prefix="forward"
    ).solve()
    race.error = 0.0


main(solve)
