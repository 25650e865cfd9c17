"""A heater for a plate whose conductivity is a random field: the best on average, and the best
for the worst tenth of the plates.
"""

import os

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, exp, grad

import pdecontrol as pc

n, count = int(os.environ.get("N", 24)), int(os.environ.get("SCENARIOS", 60))
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V = fem.functionspace(domain, ("Lagrange", 1))
T, heating = fem.Function(V, name="temperature"), fem.Function(V, name="heating")
v, x, dx = ufl.TestFunction(V), ufl.SpatialCoordinate(domain), ufl.dx(degree=2)
log_conductivity = fem.Function(V)


def random_field(seed):
    """Nine smooth modes with normal amplitudes."""
    orders = np.arange(3)
    amplitudes = np.random.default_rng(seed).normal(0, 0.4 / (1 + np.add.outer(orders, orders)))
    return lambda x: np.einsum(
        "ij,ik,jk->k", amplitudes, *np.cos(np.pi * orders[:, None] * x[:2, None])
    )


def design(risk):
    target = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(axis=0))
    return pc.Problem(
        objective=((T - target) ** 2 + 1e-4 * heating**2) * dx,
        equation=(exp(log_conductivity) * dot(grad(T), grad(v)) - heating * v) * dx,
        state=T,
        control=heating,
        bcs=[fem.dirichletbc(0.0, edge, V)],
        bounds=(0, 20),
        scenarios=pc.Scenarios({log_conductivity: [*map(random_field, range(count))]}, risk=risk),
    )


problem = design(pc.CVaR(0.9))

if __name__ == "__main__":
    results = {"mean": pc.solve(design(None)), "CVaR(0.9)": pc.solve(problem)}

    def spread(axes):
        for name, result in results.items():
            costs, worst = np.sort(result.objectives), count // 10
            label = f"{name}: mean {costs.mean():.3f}, worst tenth {costs[-worst:].mean():.3f}"
            axes.step(costs, np.arange(count, 0, -1) / count, label=label)
        axes.set(title="share of plates above a cost", xlabel="cost", yscale="log")
        axes.set_ylim(bottom=0.25 / count)
        axes.legend(title="designed for", loc="lower left")

    results["CVaR(0.9)"].save("results/robust_heater", panels=[spread])
