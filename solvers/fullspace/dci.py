"""DCI: Bielschowsky and Gomes, "Dynamic control of infeasibility in equality constrained
optimization".

There is no merit function. Iterates stay in a trust cylinder |c| <= rho, which narrows with the
projected gradient. Numbers of steps are those of the paper's Algorithm 2.1.
"""

import math
from dataclasses import dataclass

from ..driver import StepReport
from ..protocol import LinearMap
from ..space import EPSILON, ROUND_OFF, quotient
from ..trust_region import decrease_ratio
from . import dci_conditions as conditions
from .dci_conditions import CONSTANTS
from .interior import InteriorMethod
from .lanczos import steihaug
from .line_search import Trial, corrected, least_curved, trial_at
from .normal import dogleg
from .phase_one import CONSTANTS as PHASE_ONE
from .point import Point
from .schedule import LastStep


@dataclass(frozen=True, kw_only=True)
class DciOptions:
    """Options of the method "dci"."""

    factorize: bool | None = None
    """Project by a factorised augmented matrix, not state and adjoint solves. None chooses."""


@dataclass
class DciMemory:
    widest: float
    """rho_max."""
    vertical_radius: float
    horizontal_radius: float
    horizontal_change: float = 0.0
    """Of the Lagrangian, in the last horizontal step."""
    progress: float = math.inf
    """How far the Lagrangian lies below L_ref."""
    price: float = 0.0
    """lambda . h at the iterate, with the multiplier of the horizontal step that led to it."""


class Dci(InteriorMethod[DciOptions, DciMemory]):
    name = "dci"

    def _fresh_memory(self) -> DciMemory:
        radius = CONSTANTS.first_radius * max(
            self.program.variables.norm(self.program.free * self.point.x), 1.0
        )
        return DciMemory(CONSTANTS.first_cylinder, radius, radius)

    def _barrier_lowered(self) -> None:
        self.memory.own.progress = math.inf

    def _restore(self) -> StepReport:
        """In a cylinder as wide as before, the same steps would lead to the same failure."""
        widest, report = self.memory.own.widest, super()._restore()
        self.memory.own.widest = CONSTANTS.alpha_r * widest
        return report

    def _step(self) -> StepReport:
        start = self.point
        cylinder = self._cylinder()
        while conditions.needs_restoration(self.point.violation, cylinder):
            if not self._vertical_step(cylinder):
                halved = CONSTANTS.good_restoration * start.violation
                if self.point.violation > max(halved, self.point.violation_noise, PHASE_ONE.met):
                    return self._restore()
                # If no point is strictly inside the bounds, only a lower barrier lets it fall.
                cylinder = self.point.violation
                break
            cylinder = self._cylinder()
        self._update_widest(start)
        cylinder, gain, iterations = max(cylinder, self.point.violation_noise), math.inf, 0
        if self.point is start or self.measures.error > self._tol:  # step 2
            gain, iterations = self._horizontal_step(cylinder)
        report = self._report(start, self.point.x - start.x, start.violation, gain, iterations)
        self.memory.blocked = 0
        return report

    @property
    def _price(self) -> float:
        """lambda . h, with the least-squares multiplier."""
        return self.point.space.dot(self.point.multiplier, self.point.values.residual)

    def _cylinder(self) -> float:
        point = self.point
        gradient = point.lagrangian_gradient(point.multiplier)
        projected = math.sqrt(abs(point.space.dot(gradient, point.project(gradient))))
        cylinder = conditions.cylinder_radius(
            projected,
            point.space.dual_norm(point.gradient),
            point.objective_share,
            self.memory.own.widest,
        )
        # Once the measures see the violation, it tells how small rho has any use in being.
        # Iterates reach out to 2 rho.
        useful = self._tol / 2 * quotient(point.violation, self.measures.infeasibility)
        if self.measures.optimality <= self._tol:
            cylinder = 0.0
        cylinder = max(cylinder, min(useful, self._tol))
        # A violation that costs more than the barrier does keeps that from falling.
        cost = point.space.norm(point.newton) ** 2 + abs(self._price)
        if point.dual_error**2 < self.barrier.aim < cost:
            cylinder = min(cylinder, point.violation / 2)
        return max(cylinder, point.violation_noise * EPSILON / ROUND_OFF)

    def _vertical_step(self, cylinder: float) -> bool:
        """Step 1.3.1.1, by dogleg steps. False if several in a row achieve little."""
        own, poor = self.memory.own, 0
        for _ in range(CONSTANTS.attempts):
            old = self.point
            hessian = old.hessian(self._trusted_multiplier()) if own.horizontal_change else None
            here = Trial(old.x, old.values, old.violation)
            for _ in range(CONSTANTS.reuses):
                before, here = here, self._dogleg_step(here, hessian)
                is_inside = not conditions.needs_restoration(here.violation, cylinder)
                if is_inside or not conditions.may_reuse_jacobian(before.violation, here.violation):
                    break
            if here.x is old.x:
                continue
            if not self._move(here.x, here.values, None):
                own.vertical_radius = CONSTANTS.alpha_r * old.space.norm(here.x - old.x)
            if not conditions.needs_restoration(self.point.violation, cylinder):
                return True
            is_poor = self.point.violation > CONSTANTS.poor_restoration * old.violation
            if (poor := poor + 1 if is_poor else 0) == CONSTANTS.poor_in_a_row:
                break
        return False

    def _dogleg_step(self, here: Trial, hessian: LinearMap | None) -> Trial:
        """With the Jacobian of `point`. If that is an old one, the radius is not to blame."""
        point, own = self.point, self.memory.own
        is_fresh, residual = here.x is point.x, here.values.residual
        step = dogleg(point, own.vertical_radius, None if is_fresh else residual)
        if hessian is not None:
            step = least_curved(
                point, step, hessian, abs(own.horizontal_change), own.vertical_radius
            )
        if (share := self.barrier.longest_step(here.x, step)) < 1:
            step = CONSTANTS.vertical_to_boundary * share * step
        left = self.program.equations.norm(residual + point.linear.apply(step))
        trial = trial_at(point, here.x - point.x + step)
        actual = here.violation - trial.violation if trial else -math.inf
        ratio = decrease_ratio(actual, here.violation - left, 0.0)
        radius = conditions.next_vertical_radius(own.vertical_radius, point.space.norm(step), ratio)
        own.vertical_radius = radius if is_fresh else max(radius, own.vertical_radius)
        return trial if trial and ratio >= CONSTANTS.eta_1 else here

    def _update_widest(self, start: Point) -> None:
        """Step 3."""
        point, own, price = self.point, self.memory.own, self._price
        change = start.objective_change(point.x, point.values)
        vertical, own.price = conditions.lagrangian_change(change, own.price, price), price
        if conditions.narrows_cylinder(vertical - self._lagrangian_noise(), own.progress):
            own.widest /= 2
        renews = conditions.renews_reference(vertical, own.horizontal_change)
        own.progress = 0.0 if renews else own.progress - vertical

    def _horizontal_step(self, cylinder: float) -> tuple[float, int]:
        """Step 4. Returns the decrease that the last trial promised, and the inner iterations."""
        old, own, iterations = self.point, self.memory.own, 0
        space, multiplier, noise = old.space, old.multiplier, self._lagrangian_noise()
        gradient, hessian = (
            old.lagrangian_gradient(multiplier),
            old.hessian(self._trusted_multiplier()),
        )
        may_correct = True
        # No cylinder sees a violation below round-off, which may still hide an error in the state.
        is_hidden = old.violation <= old.violation_noise and not self._is_feasible
        normal = is_hidden * old.newton
        for _ in range(CONSTANTS.attempts):
            found = steihaug(old, gradient, hessian, own.horizontal_radius, self.forcing)
            iterations += found.iterations
            share = self.barrier.longest_step(old.x, found.step)
            step = share * found.step
            gain, length = -space.dot(gradient + hessian(step) / 2, step), share * found.length
            self.memory.last_step = LastStep.of(share, gain, is_newton=not found.on_boundary)
            trial, normal = trial_at(old, step + normal), 0 * normal
            if trial is None:  # nearer the constraints, the model may be finite
                own.widest *= CONSTANTS.alpha_r
            if trial and may_correct and self._strays(trial, cylinder):
                better = corrected(old, step, trial, hessian)
                may_correct = better is not None and better.violation < trial.violation
                trial = better if may_correct else trial
            if trial and conditions.stays_in_cylinder(trial.violation, cylinder):
                price = space.dot(multiplier, trial.values.residual)
                change = old.objective_change(trial.x, trial.values)
                change = conditions.lagrangian_change(change, own.price, price)
                ratio = decrease_ratio(-change, gain, noise)
                if conditions.lowers_lagrangian(ratio):
                    if self._move(trial.x, trial.values, found.step):
                        own.horizontal_change, own.price = change, price
                        own.progress -= change
                        own.horizontal_radius = conditions.next_horizontal_radius(
                            own.horizontal_radius, length, ratio
                        )
                    else:  # the attempt has cost us the derivatives
                        own.horizontal_radius = CONSTANTS.alpha_r * length
                    break
            if not length:
                break
            own.horizontal_radius = CONSTANTS.alpha_r * length  # step 4.1.6.1
        self._keep_room(share, is_concave=found.is_concave)
        return gain, iterations

    def _strays(self, trial: Trial, cylinder: float) -> bool:
        before, after = self.point.violation, trial.violation
        leaves = conditions.leaves_cylinder(before, after, cylinder)
        return leaves or conditions.loses_feasibility(before, after)

    def _lagrangian_noise(self) -> float:
        point = self.point
        return point.noise + point.violation_noise * self.program.equations.dual_norm(
            point.multiplier
        )
