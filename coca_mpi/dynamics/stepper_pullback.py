"""Takes a loss's derivative back through one stage at a time."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from coca_mpi.dynamics.kick_drift_pullback import kick_drift_pullback, ungated_impulses
from coca_mpi.dynamics.orbits import CONTEXT, OrbitTerms, unresolved
from coca_mpi.dynamics.stages import Move, Stage
from coca_mpi.dynamics.stepper import CHUNK, Gravity, Stepper, kernel_numbers
from coca_mpi.kernels.threads import in_parts

Pair = tuple[np.ndarray, np.ndarray]  # derivatives by x and by p, each (3, particles)


class Reversible(Gravity, Protocol):
    def keep(self) -> Any:
        """What the last solve found."""

    def restore(self, kept: Any, span: np.ndarray) -> None:
        """Be as after that solve, ready for `read` and `pull_back`."""

    def pull_back(
        self, x: np.ndarray, span: np.ndarray, by_g: np.ndarray, by_x: np.ndarray
    ) -> float:
        """Add to `by_x`. `by_g` has three rows, and for a stage with orbits the five of
        `short_range` too. Returns this rank's term in the derivative by ln softening."""


class Coefficients(NamedTuple):
    """The numbers of a stage and one of its moves, or a loss's derivatives by them."""

    factors: np.ndarray  # (6,) in the order of `Factors`
    weights: np.ndarray  # (2 + K, 3) of each field in r, x and p
    orbits: np.ndarray  # `Orbits.numbers`, or zeros
    log_softening: np.ndarray  # ()

    @classmethod
    def of(cls, stage: Stage, move: Move) -> "Coefficients":
        return cls(
            np.array([stage.gravity, stage.gate, move.x_p, move.x_r, move.p_p, move.p_r], float),
            np.stack([stage.impulse, move.x_fields, move.p_fields], 1),
            stage.orbits.numbers if stage.orbits else np.zeros(1 + CONTEXT),
            np.array(np.log(stage.softening)),
        )

    def dot(self, other: "Coefficients") -> float:
        return sum(float(np.vdot(a, b)) for a, b in zip(self, other, strict=True))


class Reverser:
    """For a `stepper` that has been put back to just after a solve: call `move` for each of that
    stage's moves, then `solve`. The derivatives by the constant fields and by the orbit network's
    weights add up here.
    """

    def __init__(self, stepper: Stepper, gravity: Reversible) -> None:
        self.stepper, self.gravity = stepper, gravity
        self.by_lpt, self.by_network = np.zeros_like(stepper.lpt), np.zeros_like(stepper.network)
        self.by_orbit_weights: dict[str, np.ndarray] = {}
        self._by_state: Pair | None = None

    def move(self, move: Move, is_output: bool, by_out: Pair) -> Coefficients:
        """`by_out` is used up."""
        stepper = self.stepper
        if self._by_state is None:
            self._by_state = by_out[0], np.zeros_like(by_out[1])
            self._by_g = np.zeros((8 if stepper.stage.orbits else 3, stepper.block.size), "f")
        else:
            np.add(self._by_state[0], by_out[0], out=self._by_state[0])
        parts = in_parts(
            stepper.threads, stepper.rows, lambda *run: self._rows(move, is_output, by_out, *run)
        )
        for name, values in (item for _, by_weights in parts for item in by_weights):
            self.by_orbit_weights[name] = self.by_orbit_weights.get(name, 0) + values
        totals = zip(*(coefficients for coefficients, _ in parts), strict=True)
        return Coefficients(*(np.array(np.sum(each, axis=0)) for each in totals))

    def solve(self, steepest: float | None = None) -> tuple[Pair, float]:
        """The derivatives by the stage's own state, and by ln softening. Collective.

        No particle's derivative through gravity may be over `steepest` times this rank's mean.
        """
        assert self._by_state is not None
        (by_x, by_p), self._by_state, state = self._by_state, None, self.stepper.state
        pulled = by_x if steepest is None else np.zeros_like(by_x)
        by_softening = self.gravity.pull_back(state.x, state.span, self._by_g, pulled)
        if steepest is not None:
            sizes = np.sqrt(np.einsum("an,an->n", pulled, pulled)) + np.float32(1e-30)
            by_x += pulled * np.minimum(steepest * sizes.mean() / sizes, 1)
        return (by_x, by_p), by_softening

    def _rows(
        self, move: Move, is_output: bool, by_out: Pair, start: int, stop: int
    ) -> tuple[Coefficients, list[tuple[str, np.ndarray]]]:
        assert self._by_state is not None
        stepper, stage, by_p = self.stepper, self.stepper.stage, self._by_state[1]
        fields, numbers = (stepper.lpt, stepper.network), kernel_numbers(stage, move)
        total = Coefficients(*map(np.zeros_like, Coefficients.of(stage, move)))
        length, by_weights = max(1, stepper.block.shape[2]), list[tuple[str, np.ndarray]]()
        batch, gated = max(1, CHUNK // length), len(stepper.network) % 3 == 1
        g, ungated = (np.zeros((rows, batch * length + 16), np.float32) for rows in (9, 3))
        for lo in range(start, stop, batch):
            hi = min(lo + batch, stop)
            first, count = lo * length, (hi - lo) * length
            gate = stepper.network[-1, first : first + count] if gated else np.zeros(count, "f")
            softness = 1 / (1 + np.abs(gate))
            signal, by_signal, by_r = (
                gate * softness,
                np.zeros_like(gate),
                np.zeros((3, count), "f"),
            )
            if stage.force_time is not None:
                self.gravity.read(stepper.state.x, lo, hi, g)
                ungated_impulses(*fields, first, count, g, *numbers, ungated)
            if stage.orbits:
                inside = unresolved(stage.orbits, g[7, :count])
                chosen, r = first + inside, ungated.take(inside, 1)
                r *= 1 + np.float32(stage.gate) * signal[inside]
                state = np.concatenate([stepper.orbit_state(g, first, inside), r])
                terms = OrbitTerms(stage.orbits, float(move.x_p), is_output, state)
                by = terms.pull_back(np.concatenate([each.take(chosen, 1) for each in by_out]))
                self._by_g[3:, chosen] += by.state[:5]
                by_p[:, chosen] += by.state[6:9]
                by_signal[inside], by_r[:, inside] = by.state[5], by.state[9:]
                total.factors[2] += by.drifted
                total.orbits[:] += by.numbers
                by_weights += by.weights.items()
            kick_drift_pullback(
                stepper.state.p, *fields, first, count, g, ungated, signal, *numbers, *by_out,
                by_r, by_signal, by_p, self._by_g, self.by_lpt, self.by_network, total.factors,
                total.weights,
            )  # fmt: skip
            if gated:
                self.by_network[-1, first : first + count] += by_signal * softness**2
        return total, by_weights
