"""PDE-constrained optimal control for FEniCSx.

The names in `__all__` and those of `pdecontrol.problems` are the public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from mpi4py import MPI as _MPI  # noqa: F401  (DOLFINx's wheel finds libmpi only after this)

if TYPE_CHECKING:
    from .compiled.constraint import Constraint
    from .compiled.sensors import Sensors
    from .design.dirichlet import dirichletbc
    from .design.shape import Shape
    from .errors import CheckpointError, ConvergenceError, ModelError
    from .forms.integral import Integral
    from .inference.laplace import Posterior
    from .inference.prior import Prior
    from .inference.risk import CVaR
    from .inference.scenarios import Scenarios
    from .interface.check_derivatives import DerivativeCheck, check_derivatives
    from .interface.load import load
    from .interface.minimize import minimize
    from .interface.posterior import posterior
    from .interface.problem import Problem
    from .interface.reduced import reduced
    from .interface.result import Result
    from .interface.sensitivity import sensitivity
    from .interface.solve import solve
    from .interface.transient import TransientProblem
    from .solvers.driver import Iteration, Status
    from .solvers.fullspace import DciOptions, InexactSqpOptions, PrimalDualOptions, TrinsOptions
    from .solvers.trip import TripOptions
    from .unknowns.trajectory import Trajectory

__all__ = [
    "CVaR",
    "CheckpointError",
    "Constraint",
    "ConvergenceError",
    "DciOptions",
    "DerivativeCheck",
    "InexactSqpOptions",
    "Integral",
    "Iteration",
    "ModelError",
    "Posterior",
    "PrimalDualOptions",
    "Prior",
    "Problem",
    "Result",
    "Scenarios",
    "Sensors",
    "Shape",
    "Status",
    "Trajectory",
    "TransientProblem",
    "TrinsOptions",
    "TripOptions",
    "check_derivatives",
    "dirichletbc",
    "load",
    "minimize",
    "posterior",
    "reduced",
    "sensitivity",
    "solve",
]

# Names load on first use, so that `pdecontrol --help` does not wait for DOLFINx.
_MODULES = {
    "CVaR": "inference.risk",
    "CheckpointError": "errors",
    "Constraint": "compiled.constraint",
    "ConvergenceError": "errors",
    "DciOptions": "solvers.fullspace",
    "DerivativeCheck": "interface.check_derivatives",
    "InexactSqpOptions": "solvers.fullspace",
    "Integral": "forms.integral",
    "Iteration": "solvers.driver",
    "ModelError": "errors",
    "Posterior": "inference.laplace",
    "PrimalDualOptions": "solvers.fullspace",
    "Prior": "inference.prior",
    "Problem": "interface.problem",
    "Result": "interface.result",
    "Scenarios": "inference.scenarios",
    "Sensors": "compiled.sensors",
    "Shape": "design.shape",
    "Status": "solvers.driver",
    "Trajectory": "unknowns.trajectory",
    "TransientProblem": "interface.transient",
    "TrinsOptions": "solvers.fullspace",
    "TripOptions": "solvers.trip",
    "check_derivatives": "interface.check_derivatives",
    "dirichletbc": "design.dirichlet",
    "load": "interface.load",
    "minimize": "interface.minimize",
    "posterior": "interface.posterior",
    "reduced": "interface.reduced",
    "sensitivity": "interface.sensitivity",
    "solve": "interface.solve",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "problems":
            return import_module(".problems", __name__)
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f".{_MODULES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return __all__
