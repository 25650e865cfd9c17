"""The default solve beside L-BFGS-B or MMA on many models:  python benchmarks/models.py [WORD ...]

Words choose the rows whose names begin with them. docs/benchmark.md explains the columns.
"""

import sys
import warnings
from functools import partial
from itertools import takewhile

import numpy as np
from catalogue import applications, inverse, sharp, stationary, topology, transient, unstable
from ours import build
from reduced_space import FEASIBLE, Peer, solves
from threadpoolctl import threadpool_limits

import pdecontrol as pc

# Designs have many local minima, and MMA's last digits come slowly.
ACCURACY = {"L-BFGS-B": 1e-6, "MMA": 1e-2}
ROUND_OFF = 1e-12  # of the objective's fall, for a least value of zero
EVALUATIONS = 300  # the most that the peer gets
PATIENCE = 5  # the peer's seconds for each of ours
SECONDS = 2.0, 45.0  # the least that the peer gets, and the most that either side does


def rows(function, *cases, name=None):
    """A row for each dictionary of arguments."""
    name = name or function.__name__.replace("_", " ")
    return {
        ", ".join([name, *(f"{k} = {v:g}" for k, v in case.items())]): partial(function, **case)
        for case in cases or [{}]
    }


def demo(name, n, **parameters):
    return rows(partial(build, name), {"n": n, **parameters}, name=f"demo {name}")


def meshes(function, *sizes):
    return rows(function, *({"n": n} for n in sizes))


MODELS = {
    **demo("semilinear", 64),
    **demo("bratu", 64, lam=5),
    **demo("heat_probe", 20),
    **demo("dirichlet_control", 50),
    **demo("conductivity", 32),
    **demo("permeability", 24),
    **demo("tomography", 16),
    **demo("obstacle_flow", 12),
    **demo("moving_spot", 16, steps=25),
    **demo("hot_plate", 4),
    **demo("sparse_control", 48),
    **demo("least_drag", 16),
    **demo("robust_heater", 12, scenarios=20),
    **rows(inverse.seminorm),
    **rows(inverse.neumann),
    **rows(inverse.total_variation, {"n": 16}, {"n": 64}, {"n": 32, "beta": 1e-6}),
    **rows(inverse.subsurface),
    **rows(stationary.cavity),
    **rows(stationary.magnet),
    **meshes(stationary.obstacle, 16, 32, 64),
    **rows(sharp.penalised_limit),
    **rows(sharp.outliers),
    **rows(sharp.sheet),
    **rows(transient.fisher, {"end": 30}, {"end": 45}, {"end": 80}),
    **rows(transient.fitzhugh_nagumo),
    **rows(transient.steel, {"steps": 15}, {"steps": 240}),
    **rows(transient.smooth_source),
    **rows(unstable.chafee_infante),
    **rows(unstable.kuramoto_sivashinsky),
    **rows(unstable.ignition),
    **meshes(topology.diffuser, 12, 24, 36),
    **meshes(topology.double_pipe, 24),
    **meshes(topology.cantilever, 16, 24, 32),
    **meshes(topology.heat_sink, 16, 32, 64),
    **rows(applications.casting),
    **rows(applications.diode),
    **rows(applications.irrigation),
    **rows(applications.seal),
    **rows(applications.burner),
    **rows(applications.tokamak),
    **rows(applications.ice_stream),
    **rows(applications.epidemic),
}
COLUMNS = "model", "status", "iterations", "solves", "s", "s to accuracy"
PEER_COLUMNS = "peer", "evaluations", "solves", "s to accuracy", "its time / ours"


def peer_on(problem, result):
    """None for what a reduced objective cannot express: state bounds, shapes, L1 terms."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*state_bounds")
        try:
            peer = Peer(problem, result, EVALUATIONS, np.clip(PATIENCE * result.seconds, *SECONDS))
        except (UserWarning, pc.ModelError):
            return None
    peer.run()
    return peer


def arrival(history, least, margin):
    """The seconds after which the objective stays that near. An infeasible one may cross it."""
    near = list(takewhile(lambda row: abs(row.objective - least) <= margin, reversed(history)))
    return near[-1].seconds if near else None


def comparison(result, peer):
    least = min(row.objective for row in peer.history)
    if result.infeasibility <= FEASIBLE:
        least = min(least, result.objective)
    fall = abs(peer.first - least)
    margin = max(ACCURACY[peer.name] * min(abs(least), fall), ROUND_OFF * fall)
    ours = arrival([row for row in result.history if row.accepted], least, margin)
    count, theirs = next(
        (pair for pair in enumerate(peer.history, 1) if pair[1].objective <= least + margin),
        (len(peer.history), peer.history[-1]),
    )
    more = "" if theirs.objective <= least + margin else "> "
    return [
        f"{ours:.2f}" if ours else f"ends {result.objective / least - 1:+.1e}",
        peer.name,
        f"{more}{count}",
        f"{more}{theirs.solves}",
        f"{more}{theirs.seconds:.2f}",
        f"{more}{theirs.seconds / ours:.1f}" if ours else "loss",
    ]


def measure(model):
    result = pc.solve(model(), verbose=False, time_limit=SECONDS[1])
    peer = peer_on(model(), result)
    cells = [result.status, result.iterations, solves(result.counts), f"{result.seconds:.2f}"]
    return cells + (comparison(result, peer) if peer else ["", "none", *[""] * 4])


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    threadpool_limits(1)  # as `solve` does for itself
    pc.solve(pc.problems.semilinear(8), verbose=False)  # The first solve loads libraries.
    print_row(*COLUMNS, *PEER_COLUMNS)
    print_row(*["---"] * len(COLUMNS + PEER_COLUMNS))
    for name, model in MODELS.items():
        if name.startswith(tuple(sys.argv[1:]) or ""):
            print_row(name, *measure(model))
