"""dolfinx-adjoint with L-BFGS-B. The objective is scaled so that its regularisation is about 1."""

import os
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import dolfinx_adjoint as da
import numpy as np
import pyadjoint
import ufl
from common import CHOLESKY, Semilinear, main
from dolfinx import fem, geometry
from petsc4py import PETSc
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy
from scipy.optimize import Bounds, minimize

SOLVERS = []
LU = CHOLESKY | {"pc_type": "lu"}
NEWTON = {"snes_rtol": 1e-9, "snes_atol": 1e-13, "snes_stol": 1e-9, "snes_max_it": 100}
LAGGED = NEWTON | {"snes_linesearch_type": "none", "snes_lag_jacobian": 20}


def state_solver(equation, state, bcs, linear, newton):
    """Kept alive, or the tape would build it anew for every evaluation."""
    solver = da.NonlinearProblem(
        equation,
        state,
        bcs=bcs,
        petsc_options=linear | newton,
        petsc_options_prefix="state",
        adjoint_petsc_options=linear,
    )
    # MUMPS reads its options only at the first factorisation, when DOLFINx has removed them.
    for prefix in ("state", "stateadjoint_"):
        PETSc.Options(prefix)["mat_mumps_icntl_7"] = 2
    SOLVERS.append(solver)
    return solver


def demo(name, n):
    """A demo's forms and bounds, with Functions that the tape can follow."""
    os.environ["N"] = str(n)
    sys.modules["pdecontrol"] = SimpleNamespace(
        Problem=SimpleNamespace, TransientProblem=SimpleNamespace, Sensors=lambda *a, **k: (*a, k)
    )
    plain, fem.Function = fem.Function, da.Function
    try:
        with pyadjoint.stop_annotating():
            return SimpleNamespace(
                **runpy.run_path(str(Path(__file__).parents[2] / "demos" / name))
            )
    finally:
        fem.Function = plain


def semilinear(n, race):
    model = Semilinear(n, da.Function)
    race.start()
    state_solver(model.F, model.y, model.bcs, CHOLESKY, LAGGED).solve()
    return da.assemble_scalar(model.J), [model.u], (model.lower, model.upper), n**2 / model.gamma


def transient(problem, control, initial, linear, newton):
    """The tape must know time and control, so each step assigns them to Functions."""
    domain = problem.state.function_space.mesh
    time, controls = da.Constant(domain, 0.0), []
    step = problem.times[1]
    problem.dt.value = step
    forms = problem.equation, step * problem.objective
    equation, cost = (ufl.replace(f, {problem.time: time, problem.control: control}) for f in forms)
    for function in (problem.state, problem.previous):
        fem.Function.interpolate(function, initial)
    solver, total = state_solver(equation, problem.state, [], linear, newton), 0.0
    for now in problem.times[1:]:
        controls.append(da.Function(control.function_space))
        da.assign(controls[-1], control)
        da.assign(da.Constant(domain, now), time)
        solver.solve()
        total += da.assemble_scalar(cost)
        da.assign(problem.state, problem.previous)
    return total, controls, problem.bounds


def heat_probe(n, race):
    model = demo("heat_probe.py", n)
    race.start()
    control, linear = da.Constant(model.domain, 0.0), {"ksp_type": "preonly", "pc_type": "lu"}
    tape = transient(model.problem, control, lambda x: 2 + np.cos(np.pi * x[0]), linear, NEWTON)
    return *tape, 1 / (1e-3 * model.problem.times[1])


def moving_spot(n, race):
    model = demo("moving_spot.py", n)
    race.start()
    tape = transient(model.problem, model.u, lambda x: 0 * x[0], CHOLESKY, LAGGED)
    return *tape, n**2 / (1e-3 * model.problem.times[1])


def obstacle_flow(n, race):
    model = demo("obstacle_flow.py", n)
    race.start()
    # A Dirichlet control on the tape needs scifem, which has no wheel. A lifting is equivalent.
    V, jets, problem = model.V, model.jets, model.problem
    lifted = {model.flow: model.flow + ufl.as_vector([jets[0], jets[1], 0])}
    bcs = [problem.bcs[0], model.prescribed(fem.Function(V), model.block)]
    state_solver(ufl.replace(problem.equation, lifted), model.flow, bcs, LU, NEWTON).solve()
    room = np.zeros_like(jets.x.array).reshape(-1, 2)
    room[fem.locate_dofs_topological(V, 1, model.block)] = np.inf
    total = da.assemble_scalar(ufl.replace(problem.objective, lifted))
    return total, [jets], (-room.ravel(), room.ravel()), n / 0.2


def conductivity(n, race):
    model = demo("conductivity.py", n)
    race.start()
    state_solver(model.F, model.y, [], CHOLESKY, LAGGED).solve()
    block = SensorMisfit(model)
    misfit = pyadjoint.AdjFloat(block.recompute_component([model.y], None, 0, None))
    pyadjoint.get_working_tape().add_block(block)
    block.add_output(misfit.create_block_variable())
    total = da.assemble_scalar(model.problem.objective) + misfit
    return total, [model.u], (-np.inf, np.inf), 1 / 400


class SensorMisfit(pyadjoint.Block):
    """dolfinx-adjoint has no point values, so this is the block that a user would write."""

    def __init__(self, model):
        super().__init__()
        self.add_dependency(model.y)
        domain, self.model = model.domain, model
        points = np.column_stack([model.points, np.zeros(len(model.points))])
        near = geometry.compute_collisions_points(geometry.bb_tree(domain, 2), points)
        found = geometry.compute_colliding_cells(domain, near, points)
        self.dofs = model.V.dofmap.list[found.array[found.offsets[:-1]]]
        corners = model.V.tabulate_dof_coordinates()[self.dofs]
        corners[..., 2], points[:, 2] = 1.0, 1.0
        self.shares = np.linalg.solve(corners.transpose(0, 2, 1), points[..., np.newaxis])[..., 0]

    def errors(self, y):
        return (
            (self.shares * y.x.array[self.dofs]).sum(1) - self.model.readings
        ) / self.model.noise

    def recompute_component(self, inputs, variable, index, prepared):
        return float(np.sum(self.errors(inputs[0]) ** 2) / 2)

    def evaluate_adj_component(self, inputs, adjoints, variable, index, prepared=None):
        pull = float(adjoints[0]) * self.errors(inputs[0]) / self.model.noise
        with pyadjoint.stop_annotating():
            gradient = da.Function(self.model.V).x
        np.add.at(gradient.array, self.dofs, pull[:, np.newaxis] * self.shares)
        return gradient


def solve(case, n, race):
    pyadjoint.set_working_tape(pyadjoint.Tape())
    total, controls, bounds, scale = globals()[case.replace("-", "_")](n, race)
    reduced = pyadjoint.ReducedFunctional(total, [pyadjoint.Control(each) for each in controls])
    reduced = ReducedFunctionalNumPy(reduced)

    def watch(intermediate_result):
        if race.is_over(intermediate_result.fun / scale):
            raise StopIteration

    def value_and_gradient(x):
        value = reduced(x) if x.any() else float(total)  # the tape holds the start
        return scale * value, scale * np.asarray(reduced.derivative())

    minimize(
        value_and_gradient,
        np.zeros(len(reduced.get_controls())),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(*bounds),
        callback=watch,
        options={"maxcor": 30, "ftol": 0, "gtol": 0, "maxiter": 10**5},
    )


main(solve)
