"""DCI: Bielschowsky and Gomes, "Dynamic control of infeasibility in equality constrained
optimization".

There is no merit function. Iterates stay in a trust cylinder |c| <= rho, which narrows with the
projected gradient. Numbers of steps are those of the paper's Algorithm 2.1.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..driver import StepReport
from ..space import quotient
from ..trust_region import Exit, decrease_ratio, truncated_cg
from .interior import PATIENCE, InteriorMethod
from .line_search import Trial, corrected, trial_at
from .normal import dogleg
from .point import Point

ACCEPTABLE, GOOD = 1e-3, 0.7  # eta_1 and eta_2
SHRINK, GROW = 0.25, 2.5
REUSES = 4
RESTORATION_STEPS = 30
CG_ITERATIONS = 300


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


class Dci(InteriorMethod[DciOptions, DciMemory]):
    name = "dci"

    def _fresh_memory(self) -> DciMemory:
        radius = 10 * max(self.program.variables.norm(self.point.x), 1.0)
        # A PDE's natural residual is 1, and a start that jumps at the boundary has far more.
        widest = max(5 * min(self.point.violation, radius), 10.0)
        return DciMemory(widest if self.program.is_algebraic else 1.0, radius, radius)

    def _barrier_lowered(self) -> None:
        self.memory.own.progress = math.inf

    def _step(self) -> StepReport:
        start = self.point
        cylinder = self._cylinder()
        while self.point.violation > cylinder:  # step 1
            if not self._vertical_step(cylinder):
                self.memory.blocked = PATIENCE
                return self._restore()
            cylinder = max(self._cylinder(), 0.1 * cylinder)
        if self.point is not start:
            self._update_widest(start)
            if self.measures.error <= self._tol:
                return self._report(start, self.point.x - start.x, start.violation, math.inf, 0)
        gain, iterations = self._horizontal_step(cylinder)
        report = self._report(start, self.point.x - start.x, start.violation, gain, iterations)
        self.memory.blocked = 0
        return report

    def _cylinder(self) -> float:
        """Step 1.3.3: rho follows the projected gradient, relative to the whole."""
        point = self.point
        gradient = point.lagrangian_gradient(point.multiplier)
        projected = math.sqrt(abs(point.space.dot(gradient, point.project(gradient))))
        share = projected / (point.space.dual_norm(point.gradient) + 1)
        cylinder = min(share, 0.75) * self.memory.own.widest
        # Once the measures see the violation, it tells how small rho has any use in being.
        useful = 0.1 * self._tol * quotient(point.violation, self.measures.infeasibility)
        if self.measures.optimality <= self._tol:
            cylinder = 0.0
        return max(cylinder, min(useful, self._tol), 10 * point.violation_noise, 1e-3 * self._tol)

    def _vertical_step(self, cylinder: float) -> bool:
        """Dogleg steps into the cylinder (5.1.1). False if three in a row achieve little."""
        own, poor = self.memory.own, 0
        for _ in range(RESTORATION_STEPS):
            point = self.point
            here = Trial(point.x, point.values, point.violation)
            for _ in range(REUSES):  # of this point's Jacobian
                before, here = here, self._dogleg_step(here)
                if here.violation <= cylinder or here.violation > 0.9 * before.violation:
                    break
            if here.x is point.x:
                continue
            if not self._move(here.x, here.values, None):
                own.vertical_radius = SHRINK * point.space.norm(here.x - point.x)
            if self.point.violation <= cylinder:
                return True
            poor = poor + 1 if self.point.violation > 0.95 * point.violation else 0
            if poor == 3:
                break
        return False

    def _dogleg_step(self, here: Trial) -> Trial:
        point, own = self.point, self.memory.own
        is_fresh, residual = here.x is point.x, here.values.residual
        step = dogleg(point, own.vertical_radius, None if is_fresh else residual)
        step = self.barrier.longest_step(here.x, step) * step
        left = self.program.equations.norm(residual + point.linear.apply(step))
        trial = trial_at(point, here.x - point.x + step)
        actual = here.violation - trial.violation if trial else -math.inf
        ratio = decrease_ratio(actual, here.violation - left, 0.0)
        if ratio >= 0.5:
            own.vertical_radius = max(own.vertical_radius, 2 * point.space.norm(step))
        elif is_fresh:
            own.vertical_radius = (SHRINK if ratio < ACCEPTABLE else 1) * point.space.norm(step)
        return trial if trial and ratio >= ACCEPTABLE else here

    def _update_widest(self, start: Point) -> None:
        """Step 3: narrow the cylinder if restoring undoes half of what was gained."""
        point, own = self.point, self.memory.own
        vertical = start.objective_change(point.x, point.values)
        vertical += point.space.dot(point.multiplier, point.values.residual)
        vertical -= point.space.dot(start.multiplier, start.values.residual)
        if vertical >= own.progress / 2 + point.noise:
            own.widest /= 2
        own.progress = 0.0 if vertical > -own.horizontal_change / 2 else own.progress - vertical

    def _horizontal_step(self, cylinder: float) -> tuple[float, int]:
        """Step 4. Returns the decrease that the last trial promised, and the CG iterations."""
        point, own, iterations, gain = self.point, self.memory.own, 0, 0.0
        space, multiplier = point.space, point.multiplier
        gradient, hessian = point.lagrangian_gradient(multiplier), point.hessian(multiplier)
        root, may_correct = np.sqrt(space.weights), True
        for _ in range(RESTORATION_STEPS):
            found = truncated_cg(
                space,
                gradient,
                hessian,
                point.project,
                rtol=self.forcing,
                limit=CG_ITERATIONS,
                embed=lambda step: root * step / own.horizontal_radius,
            )
            iterations += found.iterations
            step = self.barrier.longest_step(point.x, found.step) * found.step
            gain, length = -space.dot(gradient + hessian(step) / 2, step), space.norm(step)
            trial = trial_at(point, step)
            strays = trial and trial.violation > min(
                2 * cylinder, 2 * point.violation + cylinder / 2
            )
            if trial and strays and may_correct:  # 5.1.4
                better = corrected(point, step, trial)
                trial = better if better and better.violation < trial.violation else trial
            ratio = -math.inf
            if trial and trial.violation <= 2 * cylinder:
                change = point.objective_change(trial.x, trial.values)
                change += space.dot(multiplier, trial.values.residual - point.values.residual)
                noise = point.noise + point.violation_noise * self.program.equations.dual_norm(
                    multiplier
                )
                ratio = decrease_ratio(-change, gain, noise)
            if trial and ratio >= ACCEPTABLE:
                if self._move(trial.x, trial.values, found.step):
                    own.horizontal_change, own.progress = change, own.progress - change
                    if ratio > GOOD and found.exit is not Exit.CONVERGED:
                        own.horizontal_radius = max(GROW * length, 0.5 * own.horizontal_radius)
                    own.horizontal_radius = max(own.horizontal_radius, 1e-5)  # step 5.2
                else:
                    own.horizontal_radius = SHRINK * length
                break
            own.horizontal_radius = SHRINK * length or own.horizontal_radius
            if not length:
                break
        return gain, iterations
