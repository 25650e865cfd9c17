"""TRIP's constants, each with its source."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TripConstants:
    to_boundary: float = 0.99995
    """Sigma, section 5.8."""
    nearest_to_boundary: float = 1e-12
    """Sigma tends to 1 up to this, so that the distance to a bound keeps a few digits."""
    clearance: float = 1e-3
    """Of `tol`: how near to a bound steps go. The gap that remains is a hundredth of its limit."""
    start_margins: tuple[float, ...] = (1e-14, 1e-2)
    """A start on a bound moves inside: by round-off if it is optimal, else by a hundredth."""
    penalty_margin: float = 2.1
    """El-Alem's rule in step 2.4 asks for more than 2."""
    acceptable_ratio: float = 1e-4
    """Eta_1 of step 2.5."""
    cauchy_share: float = 0.5
    """Beta_1 of (5.21)."""
    loosest_solve: float = 1e-2
    """(6.49) and (6.50)."""
    tight_solve: float = 1e-10
    """About what a factorisation leaves."""
    margin: float = 0.1
    """Of a solve's error against the error that it adds to."""
    first_forcing: float = 0.01
    """With it, a nearly quadratic problem takes three iterations."""
    loosest_forcing: float = 0.1
    """Eisenstat and Walker's bound on the forcing term."""
    convexified_forcing: float = 0.3
    """The step of a convexified model converges only linearly, however well it is solved for."""
    worth_finishing: float = 30.0
    """So much more accuracy of a step costs less than another iteration."""

    refinements: int = 8
    """Of a multiplier. Each gains at least two digits."""

    contraction: float = 0.5
    """Deuflhard's bound for a full Newton step. Beyond it, a trial's state is solved for."""
    tightening: float = 0.2
    """That bound falls by this factor at the first forward solve, and whenever an iterate needs
    one. At worst every trial is solved for, and the objective then falls monotonically.
    """
    shortest_state_step: float = 0.01
    """Relatively. The linearisation's error is held against at least this."""
    nearly_feasible: float = 0.1
    """A failed step from further away is blamed on the state, not on its length."""
    forward_tol: float = 1e-3
    """Of a forward solve, against the step. Its square is lost in the ratio test."""
    held_share: float = 1e-6
    """A step towards the side constraints moves what the bounds hold this much less."""
    curved: float = 0.1
    """Of a step: a correction for the side constraints that may be to blame if the step is poor."""
    curved_steps: int = 2
    """After so many, it may yield. One may come from a first step that was too long."""
    solved_step: int = 35
    """What a step with forward solves costs, in products with the reduced Hessian."""
    amplifying: float = 2.0
    """A growth in time that no change of a disturbance's shape explains."""
    halvings: int = 10
    overshoot: float = 10.0
    """Of a violation: a step towards the side constraints that errs by more loses a digit."""
    restorations: int = 30
    """Damped Newton steps towards the side constraints, before another method must find them."""
    backtracks: int = 4
    """Shorter trials along a failed step, which cost far less than a new one."""
    extensions: tuple[float, ...] = (2.0, 4.0, 8.0, 16.0)
    nearly_stationary: float = 0.03
    """Convexified steps are extended below this error. Sooner, they end in poorer minima."""
    bends: int = 8
    """Of one trial, along a curved valley. Each contracts by a half or more."""
    stiff_modes: int = 6
    """Iterations of conjugate gradients in one bend."""
    valley_shortening: float = 0.4
    """A parabola says nothing of a valley's walls, whose cost grows with the fourth power."""
    steep_walls: float = 100.0
    """Of a step's curvature over the regularisation's."""
    small_change: float = 0.02
    """Of the iterate: what was learnt about the Hessian outlives such a step."""
    softest_share: float = 0.1
    """Of the least known curvature. In the region's norm and in a convexified model, it stands in
    for a control that has none of its own.
    """
    satisfying_ratio: float = 0.5
    """Below it, a parabola through the trial has its minimum well short of it."""
    fair_prediction: float = 0.1
    """Of a gain. Within it, a Gauss-Newton model serves better than a convexified one."""
    first_convexity: float = 0.25
    last_convexity: float = 0.03
    convexity_growth: float = 3.0
    """It rises by this factor at negative curvature, and falls by it after each step, as in
    Waechter and Biegler's inertia correction. A faster fall ends in poorer minima.
    """
    convexifications: int = 60
    """They span more than the range of double precision."""

    rounds: int = 12
    """Of projection and conjugate gradients, in one tangential step."""
    repairs: int = 3
    """Newton steps that make up for what a projection has spoilt."""
    projected_search: tuple[float, ...] = (0.3, 0.1, 0.03)
    """The shares of a step that are tried after that."""
    setbacks: int = 3
    """Factorisations in one step, or failed rounds in a costly one, after which it may yield."""
    cg_iterations: int = 40
    """A restart lets the preconditioner use what it has learnt."""
    rough_cg: float = 0.05
    """The tolerance of conjugate gradients while the active set still moves."""
    full_region: float = 0.9
    """A step of this share of the radius leaves too little for another round."""


TRIP = TripConstants()
