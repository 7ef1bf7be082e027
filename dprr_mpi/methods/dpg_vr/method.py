"""The epoch of DPG-VR."""

import numpy as np

from dprr_mpi.common.arrays import Array, Floats, inner
from dprr_mpi.methods.base import Method
from dprr_mpi.methods.dpg_vr import working_set
from dprr_mpi.methods.dpg_vr.anchor import Anchor
from dprr_mpi.methods.dpg_vr.insight import VrInsight
from dprr_mpi.methods.dpg_vr.newton import ROUNDING, Newton
from dprr_mpi.methods.dpg_vr.step_control import StepControl
from dprr_mpi.methods.dpg_vr.working_set import Stage, carried
from dprr_mpi.methods.needs import DOUBLY_STOCHASTIC
from dprr_mpi.network.neighbours import Neighbours
from dprr_mpi.problem.linear import LinearProblem


class DpgVr(Method):
    """DPG-RR with variance reduction, which goes on to the exact optimum.

    It is this project's own method, and has no paper and no proof.

    All agents hold the same anchor w, an estimate g of the gradient there, and a subgradient s of
    the penalty. With a step Gamma for each coordinate, an epoch is:

    1. each agent passes over its n rows: x -= Gamma (grad_i(x) - grad_i(w) + g + s) / n;
    2. the agents average their moves, and take y = prox(w + move + Gamma s) plus momentum as w;
    3. they average their gradients at the new w.

    The step adapts, so any first one will do. On a linear model an epoch works only on the features
    whose weights may be non-zero, and Newton's steps take over if the passes are slow.
    """

    rounds = "tol:0.001"
    sums_batches = True
    rough_curvature = True
    needs = (DOUBLY_STOCHASTIC,)  # or the offsets of its gradients would not keep summing to 0
    mix: Neighbours

    def setup(self) -> None:
        self.is_agreed = self.settings.init in ("zeros", "ones")
        self.anchor = Anchor.at(self.problem, self.x[0].copy(), counted=False)
        self.stage: Stage | None = None
        self.began = 0  # the epoch in which the stage began; 0 before the first exchange
        self.control, self.newton = StepControl(self.problem), Newton()
        self.s = np.zeros(self.problem.width)
        self.reached = self.anchor.x  # by the last pass, before momentum
        self.streak = 0  # epochs since momentum was reset

    def auto_step(self) -> float:
        """Each row's step is then a quarter of the inverse of an average row's curvature."""
        return 0.25 * self.problem.typical_rows / self.problem.curvature.row_mean

    def epoch(self, t: int) -> None:
        if not self.began:
            self.begin(t)
        elif self.stage and (self.anchor.residual < self.stage.goal or t > 2 * self.began + 20):
            self._next_stage(t)
        if self.newton.is_due(self.anchor, self.mix.usual_rounds, t):
            has_goal = bool(self.settings.tol or self.settings.gap)
            self.anchor = self.newton.step(self.anchor, self.mix, t, has_goal)
            self._come_to_rest()
        elif self.anchor.problem.width:
            self._pass(t)
        self.x[:, self.in_play] = self.anchor.x
        if (view := self.anchor.problem) is not self.problem:
            self.problem.gradients, view.gradients = self.problem.gradients + view.gradients, 0

    def _pass(self, t: int) -> None:
        anchor, problem, s = self.anchor, self.anchor.problem, self.s
        direction = anchor.gradient + s
        steps = self.control.steps(self.gamma(t), direction)

        def prox(point: Floats) -> tuple[Floats, Floats]:
            """Adding s first undoes its part in the pass."""
            v = point + steps * s
            x = problem.scaled_prox(v, steps)
            return x, (v - x) / steps

        # 1. The corrected pass.
        orders, batch = self.permutations(t), self.settings.batch_size
        moves = problem.corrected_sweep(anchor.rows, direction, steps, orders, batch)

        # 2. Exchange, the prox and momentum. A prox that may be costly is taken only once.
        reached = anchor.x + self.mix.average(moves, t)[0]
        momentum = (self.streak + 1) / (self.streak + 4)
        if problem.penalty.takes_steps:
            reached, s = prox(reached)
            uphill = inner(anchor.gradient + s, reached - self.reached) > 0
            x = reached if uphill else prox(reached + momentum * (reached - self.reached))[0]
        else:
            uphill = inner(direction, reached - self.reached) > 0
            x, s = prox(reached if uphill else reached + momentum * (reached - self.reached))

        # 3. The gradient at the new anchor. An epoch that went much too far is taken back.
        new, change = Anchor.at(problem, x).tracked(self.mix, t, anchor)
        if not change <= abs(anchor.objective) / 2:
            self.control.back_off()
            self.reached, self.streak = anchor.x, 0
            return
        self.control.learn(reached - anchor.x, anchor.gradient + s, moved=reached != self.reached)
        self.anchor, self.s, self.reached = new, s, reached
        self.streak = 0 if uphill else self.streak + 1
        if problem.is_repeatable and change > ROUNDING * abs(anchor.objective):
            self.control.ease_off()
            self.streak = 0

    def _come_to_rest(self) -> None:
        """Have the passes start afresh from the anchor."""
        anchor, step = self.anchor, 1 / self.problem.curvature.mean
        v = anchor.x - step * anchor.gradient
        self.s = (v - anchor.problem.prox(v[None], step)[0]) / step
        self.reached, self.streak, self.control.slope = anchor.x, 0, 0.0

    def begin(self, t: int) -> None:
        """The first exchanges, which `setup` may not do."""
        if not self.is_agreed:
            used = self.mix.union(self.x != 0)
            x = np.zeros(self.problem.width)
            x[used] = self.mix.average(self.x[:, used], t)[0] if used.any() else 0
            self.anchor, self.reached = Anchor.at(self.problem, x, counted=False), x
            self.is_agreed = True
        self.problem.gradients += sum(self.problem.sizes)
        self.began, self.newton.since = t, t - 1
        if working_set.applies(self.problem):
            self._next_stage(t)
        else:
            self.anchor = self.anchor.tracked(self.mix, t, self.anchor)[0]

    def _next_stage(self, t: int) -> None:
        assert isinstance(self.problem, LinearProblem)
        old = self.stage.entries if self.stage else np.arange(self.problem.width)
        self.x[:, self.in_play] = 0
        self.stage, self.anchor = working_set.next_stage(
            self.problem, self.anchor, old, self.mix, t
        )
        self.began, new, control = t, self.stage.entries, self.control
        self.s, self.reached = carried(self.s, old, new), carried(self.reached, old, new)
        control.reach, control.move = (
            carried(control.reach, old, new, 1.0),
            carried(control.move, old, new),
        )
        control.use(self.anchor.problem)

    @property
    def in_play(self) -> Array | slice:
        return self.stage.entries if self.stage else slice(None)

    def _insight(self) -> VrInsight:
        return VrInsight(self)
