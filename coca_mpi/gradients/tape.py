"""Records a run through the one loop, and takes a loss's derivative back through it.

Running backwards in time is unstable in haloes, so the state is kept at each force solve. Where
memory is short, only some states are kept, and the solves between them are made again.
"""

from coca_mpi.dynamics.particles import PhaseSpace
from coca_mpi.dynamics.stages import stage_at
from coca_mpi.dynamics.state import Record, State, System
from coca_mpi.dynamics.step import BackwardPass, RunGradient, solve, step, step_adjoint
from coca_mpi.output.observer import Observer


class Tape(Observer):
    """Keeps the state of one stage in `every`. If it keeps them all, it keeps their fields too."""

    def __init__(self, every: int = 1) -> None:
        self._every = every
        self._records = dict[int, Record]()

    def keeps(self, index: int) -> bool:
        return index > 0 and (index - 1) % self._every == 0

    def after_force(self, record: Record) -> None:
        index = record.state.index
        if self.keeps(index):
            self._records[index] = record if self._every == 1 else Record(record.state, None)

    def _records_to(self, system: System, last: int) -> list[Record]:
        """Return the records of the stages from the latest that was kept up to `last`."""
        if self._every == 1:
            return [self._records[last]]
        state = self._records[last - (last - 1) % self._every].state
        records = []
        while state.index < last:
            state, record = step(system, state, keep=True)
            records.append(record)
        return [*records, solve(system, state, keep=True)]

    def adjoint(self, backward: BackwardPass, grad_outputs: dict[float, PhaseSpace]) -> RunGradient:
        """Take a loss's derivatives by the outputs, by scale factor, back to the start. Collective.

        `grad_outputs` is used up.
        """
        system = backward.system
        following = None
        records: list[Record] = []
        for index in range(stage_at(system.stages, max(grad_outputs)), 0, -1):
            if not records:
                records = self._records_to(system, index)
            following = step_adjoint(backward, records.pop(), grad_outputs, following)
        step_adjoint(backward, Record(State.initial(backward.frame), None), grad_outputs, following)
        return backward.gradient
