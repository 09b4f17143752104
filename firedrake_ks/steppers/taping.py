"""The operations on states, recorded on `firedrake.adjoint`'s tape."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import cast

import firedrake as fd
import numpy as np
from pyadjoint import Block, get_working_tape, stop_annotating

from firedrake_ks.derivatives.stage import Solve
from firedrake_ks.internals import has_schedule
from firedrake_ks.physics.nodes import write_values
from firedrake_ks.solvers.blocks import DENSITY, SIGNAL
from firedrake_ks.solvers.coupled_stages import CoupledStages
from firedrake_ks.solvers.stage import BOTH
from firedrake_ks.steppers.ledger import Ledger
from firedrake_ks.steppers.replica import Replica
from firedrake_ks.steppers.stages import Stages, State
from firedrake_ks.steppers.tableau import Tableau
from firedrake_ks.steppers.tape_blocks import Combine, Read, Solved, Values, Write

_INSTANT = 1e-60  # a stage this short is a projection onto its boundary data


class TapedStages(Stages):
    """Does what `stages` does, and records it. A step that fails leaves nothing on the tape."""

    def __init__(self, stages: Stages) -> None:
        super().__init__(stages.solver, stages.clock)
        self._plain, self._replica = stages, Replica(stages)
        self._pending: list[Block] = []
        self._handles: list[Values] = []
        self._ledger = Ledger(stages.solver.comm)
        self._latest: tuple[int, weakref.ref] | None = None  # the last step's last block

    def begin(self, past: list[State], density: fd.Function, signal: fd.Function) -> list[State]:
        if not self._replica.fits(self._plain):
            self._replica = Replica(self._plain)
        self._pending.clear()
        self.set_time(past[-1].t)
        on_tape = self._is_on_tape()
        changed = self._ledger.track([density, signal, *self._replica.parameters], on_tape)
        self._ledger.track([self.clock], on_tape)
        continues = on_tape and not any(changed[:2])
        if not continues:
            self._latest = None
        # Earlier states that are not on the tape could not follow the controls.
        older = past[:-1] if continues and all(u.taped for u in past[:-1]) else []
        self._release(older)
        meshes = [] if continues else [self.solver.equations.mesh]  # only to refuse it as a control
        tape = get_working_tape()
        scheduled = tape if has_schedule(tape) and not on_tape else None
        state = self._record(Read(density, signal, *meshes, scheduled=scheduled), past[-1])
        for earlier in older:  # a schedule loses a value that some step in between does not use
            earlier.taped.block_variable.will_add_as_dependency()
        is_settled = continues and not any(changed) and past[-1].taped is not None
        if not is_settled and (settling := self._settling(state.t, project=False)):
            # The signal has been solved for already, off the tape.
            state = self._record(Solved(self._replica, [state.taped], state.t, *settling), state)
            self._write(state, SIGNAL, signal)
        return [*older, state]

    def publish(self, state: State, density: fd.Function, signal: fd.Function) -> None:
        super().publish(state, density, signal)
        blocks = get_working_tape().get_blocks()
        first = len(blocks)
        self._write(state, DENSITY, density)
        last = self._write(state, SIGNAL, signal)
        self._latest = blocks.index(last, first), weakref.ref(last)
        self.set_time(state.t)
        self._ledger.renew(self.clock)  # a functional that holds it must keep each time

    def note_settling(self, signal: fd.Function, settled: State) -> None:
        """The stepper is about to give `signal` these values; that is no edit of the user's."""
        self._ledger.excuse(signal, lambda: write_values(signal, settled.values[SIGNAL]))

    def difference(self, a: State, b: State) -> State:
        return self._record(Combine([1.0, -1.0], [a.taped, b.taped]), super().difference(a, b))

    def add(
        self, t: float, start: State, weights: Sequence[float], changes: Sequence[State]
    ) -> State:
        if not any(weights):
            return replace(start, t=t)
        block = Combine([1.0, *weights], [state.taped for state in (start, *changes)])
        return self._record(block, super().add(t, start, weights, changes))

    def implicit(
        self, base: State, h: float, start: State, series: Hashable = None, lag_signal: bool = False
    ) -> State:
        if lag_signal and base.taped is not start.taped:
            raise NotImplementedError("a lagged signal can be taped only if it is the base's")
        t, t_start = base.t, start.t

        def call(stages: Stages, base: np.ndarray, start: np.ndarray) -> Values:
            states = State(t, base), State(t_start, start)
            return Values(stages.implicit(states[0], h, states[1], series, lag_signal).values)

        return self._solve([base, start], t, call, Solve([t], h, lagged=lag_signal))

    def coupled(self, start: State, t: float, tableau: Tableau) -> State:
        t_start, h = start.t, t - start.t

        def call(stages: Stages, start: np.ndarray) -> Values:
            result = stages.coupled(State(t_start, start), t, tableau).values
            rates = np.array(cast(CoupledStages, stages._coupled).unknown.dat.data_ro)
            return Values(result, h * rates.reshape(len(tableau.b), *start.shape))

        return self._solve(
            [start], t, call, Solve(t_start + h * tableau.c, h, tableau.A, tableau.b)
        )

    def settle(self, state: State, project: bool = True) -> State:
        settling = self._settling(state.t, project)
        return self._solve([state], state.t, *settling) if settling else state

    def rate(self, state: State) -> State:
        t, unknowns = state.t, BOTH if self.solver.equations.parabolic else (DENSITY,)

        def call(stages: Stages, values: np.ndarray) -> Values:
            return Values(stages.rate(State(t, values)).values)

        solve = Solve([t], matrix=np.zeros((1, 1)), unknowns=unknowns, is_rate=True)
        return self._solve([state], t, call, solve)

    def _settling(
        self, t: float, project: bool
    ) -> tuple[Callable[..., Values], Solve | None] | None:
        """The call and the description of `settle`, unless it has nothing to do."""

        def call(stages: Stages, values: np.ndarray) -> Values:
            return Values(stages.settle(State(t, values), project).values)

        if not self.solver.equations.parabolic:
            return call, Solve([t], unknowns=(SIGNAL,))
        if not self.solver.signal.constraint:
            return None
        if project and not self.solver.equations.flux.keeps_sign:
            return call, Solve([t], _INSTANT, unknowns=(SIGNAL,))
        return call, None

    def _solve(
        self, states: list[State], t: float, call: Callable[..., Values], solve: Solve | None
    ) -> State:
        with stop_annotating():
            result = call(self._plain, *(state.values for state in states))
        block = Solved(self._replica, [state.taped for state in states], t, call, solve)
        return self._record(block, State(t, result.array), result.increments)

    def _record(self, block: Block, state: State, increments: np.ndarray | None = None) -> State:
        values = Values(state.values, increments)
        block.add_output(values.create_block_variable())
        self._pending.append(block)
        self._handles.append(values)
        return replace(state, taped=values)

    def _write(self, state: State, row: int, field: fd.Function) -> Block:
        """Put what is pending on the tape, and then that `field` holds this row of `state`."""
        tape, block = get_working_tape(), Write(state.taped, row, field.function_space())
        for item in *self._pending, block:
            tape.add_block(item)
        self._pending.clear()
        block.add_output(field.create_block_variable())
        self._ledger.note_written(field)
        return block

    def _release(self, needed: list[State]) -> None:
        """Leave old values to the tape's checkpoints alone, so that a schedule can free them."""
        kept = [state.taped for state in needed]
        for values in self._handles:
            if not any(values is other for other in kept):
                values.release()
        self._handles = kept

    def _is_on_tape(self) -> bool:
        """Whether the last step is on the working tape, which may have been cleared or changed."""
        if self._latest is None:
            return False
        index, block = self._latest
        return get_working_tape().get_blocks()[index : index + 1] == [block()]
