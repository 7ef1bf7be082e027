"""Newton's steps on the weights in play, for when passes are slow to get there."""

from dataclasses import dataclass

import numpy as np

from dprr_mpi.common.arrays import Floats, Ints, inner
from dprr_mpi.methods.dpg_vr import costs
from dprr_mpi.methods.dpg_vr.anchor import Anchor
from dprr_mpi.network.neighbours import Agreement
from dprr_mpi.problem.linear import LinearProblem

MOST_ENTRIES = 1200  # a Hessian of that size is a message of 5.8 MB
FEWEST_PASSES, MOST_PASSES, USUAL_STEPS = 3, 120, 4
MOST_TRIES, MOST_DAMPING = 12, 100.0
ROUNDING = 1e-14  # of the objective
# Blocks leave out how the classes act on each other, which can double the curvature. They get a
# margin for that, and make up for it with several steps and momentum.
BLOCK_MARGIN, BLOCK_STEPS = 1.4, 60
LITTLE = 3e-8  # of the objective, in an epoch


def blocks_in_play(anchor: Anchor) -> list[Ints]:
    """The entries that are not zero or are about to leave it, or all if the penalty holds none
    there. They are one block if that is small enough, or else one for each class, or else none."""
    problem, entries = anchor.problem, np.arange(anchor.problem.width)
    if problem.penalty.is_sparse:
        is_pressed = problem.excess(anchor.gradient) > 0
        moving = np.flatnonzero(is_pressed | problem.is_used(anchor.x))
        entries = np.append(moving, entries[problem.features :])
    blocks = [entries]
    if len(entries) > MOST_ENTRIES and problem.penalty.entrywise():
        blocks = [entries[entries % problem.outputs == k] for k in range(problem.outputs)]
    fits = sum(len(block) ** 2 for block in blocks) <= MOST_ENTRIES**2
    return [block for block in blocks if len(block)] if fits else []


@dataclass
class Newton:
    """A step costs several passes, and a few steps are needed. So steps begin once passes have cost
    as much as those would, and go on until rounding is all that is left."""

    since: int = 0  # the epoch from which passes are counted
    damping: float = 1.0  # how far the rows' curvature is raised towards a bound on it
    promise: float = np.inf  # the decrease that the last step's model predicted
    least_share: float = 1.0  # that the last epoch had to shorten a step to
    is_active: bool = False

    def is_due(self, anchor: Anchor, rounds: int, t: int) -> bool:
        """`rounds` are those of one exchange."""
        passes, problem = t - 1 - self.since, anchor.problem
        if not problem.is_linear or not (self.is_active or passes >= FEWEST_PASSES):
            return False
        blocks = blocks_in_play(anchor)
        spent = passes * costs.of_pass(problem, rounds)
        has_waited = passes >= MOST_PASSES or spent >= USUAL_STEPS * costs.of_newton(
            problem, blocks, rounds
        )
        return bool(blocks) and (self.is_active or has_waited)

    def step(self, start: Anchor, agreement: Agreement, t: int, has_goal: bool) -> Anchor:
        """Without a goal such as --tol, the costly steps on blocks end once they gain little."""
        from dprr_mpi.problem.hessian import QuadraticModel, local_hessians

        problem, blocks = start.problem, blocks_in_play(start)
        assert isinstance(problem, LinearProblem)
        margin, steps = (1.0, 1) if len(blocks) == 1 else (BLOCK_MARGIN, BLOCK_STEPS)
        hessians = agreement.average(local_hessians(problem, start.rows, blocks, self.damping), t)[
            0
        ]
        ends = np.cumsum([len(block) * (len(block) + 1) // 2 for block in blocks])
        triangles, self.least_share = np.split(margin * hessians, ends[:-1]), 1.0
        with problem.group.alike():
            models = [QuadraticModel(problem, *own) for own in zip(triangles, blocks, strict=True)]
        anchor, last, streak, noise = start, start.x, 0, ROUNDING * abs(start.objective)
        for _ in range(steps):
            target = anchor.x.copy()
            with problem.group.alike():
                for model in models:
                    target[model.entries] = model.minimiser(anchor.x, anchor.gradient)
            reached = _with_momentum(anchor, target, last, streak, agreement, t) if streak else None
            streak = streak + 1 if reached else 1
            reached = reached or self._towards(anchor, target, agreement, t)
            anchor, last = reached or anchor, target
            # A step that had to be cut short shows that the model is out of date.
            if reached is None or self.least_share < 0.2 or self.promise <= noise:
                break
        eased = self.damping / 10
        most = MOST_DAMPING if problem.outputs > 1 else 1.0
        self.damping = (
            eased if self.least_share == 1 else min(self.damping / self.least_share, most)
        )
        is_gaining = self.promise > noise or anchor.residual < start.residual / 2
        if steps > 1 and not has_goal and self.least_share == 1:
            is_gaining = start.objective - anchor.objective > LITTLE * abs(start.objective)
        self.is_active = anchor is not start and bool(is_gaining)
        if not self.is_active:
            self.since = 2 * t + MOST_PASSES  # in case there is more to find after all
        return anchor

    def _towards(
        self, anchor: Anchor, target: Floats, agreement: Agreement, t: int
    ) -> Anchor | None:
        """Shorten the step until the objective falls."""
        problem, direction = anchor.problem, target - anchor.x
        penalty = problem.penalty_value(target) - problem.penalty_value(anchor.x)
        self.promise = promise = -inner(anchor.gradient, direction) - penalty
        reached, share, noise = None, 1.0, ROUNDING * abs(anchor.objective)
        for _ in range(MOST_TRIES if promise > -noise else 0):
            x = target if share == 1 else anchor.x + share * direction
            trial, change = Anchor.at(problem, x).tracked(agreement, t, anchor)
            if change <= noise - 1e-4 * share * promise:
                reached = trial
                break
            # The minimum of a parabola through what is known.
            best = share * promise / (2 * (change + share * promise))
            share *= min(best, 0.5) if best > 0.1 else 0.1
        self.least_share = min(self.least_share, share)
        return reached


def _with_momentum(
    anchor: Anchor, target: Floats, last: Floats, streak: int, agreement: Agreement, t: int
) -> Anchor | None:
    """Go on past the target, but not through zero. Return None unless the objective falls."""
    x = target + streak / (streak + 3) * (target - last)
    x = anchor.problem.prox(np.where(x * target > 0, x, 0)[None], 0.0)[0]
    trial, change = Anchor.at(anchor.problem, x).tracked(agreement, t, anchor)
    return trial if change < 0 else None
