"""TRIP's constants, each with its source."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TripConstants:
    to_boundary: float = 0.99995
    """Sigma, section 5.8."""
    nearest_to_boundary: float = 1e-12
    """Sigma tends to 1 up to this, so that the distance to a bound keeps a few digits."""
    start_margins: tuple[float, ...] = (1e-14, 1e-2)
    """A start on a bound moves inside: by round-off if it is optimal, else by a hundredth."""
    penalty_margin: float = 2.1
    """El-Alem's rule in step 2.4 asks for more than 2."""
    first_forcing: float = 0.01
    loosest_forcing: float = 0.1
    """Eisenstat and Walker's bound on the forcing term."""

    refinements: int = 8
    """Of a multiplier. Each gains at least two digits."""

    contraction: float = 0.5
    """Deuflhard's bound for a full Newton step. Beyond it, a trial's state is solved for."""
    shortest_state_step: float = 0.01
    """Relatively. The linearisation's error is held against at least this."""
    nearly_feasible: float = 0.1
    """A failed step from further away is blamed on the state, not on its length."""
    forward_tol: float = 1e-3
    """Of a forward solve, against the step. Its square is lost in the ratio test."""
    backtracks: int = 4
    """Shorter trials along a failed step, which cost far less than a new one."""
    small_change: float = 0.02
    """Of the iterate: what was learnt about the Hessian outlives such a step."""
    natural_steps: float = 3.0
    """A failed step along a flat direction may be too long by many orders; this is the next."""

    rounds: int = 12
    """Of projection and conjugate gradients, in one tangential step."""
    repairs: int = 3
    projected_search: tuple[float, ...] = (0.3, 0.1, 0.03)
    cg_iterations: int = 40
    """A restart lets the preconditioner use what it has learnt."""
    rough_cg: float = 0.05
    """The tolerance of conjugate gradients while the active set still moves."""
    full_region: float = 0.9
    """A step of this share of the radius leaves too little for another round."""


TRIP = TripConstants()
