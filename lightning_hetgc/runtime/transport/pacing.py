"""Sends the weights to one worker after another, if the master's link is what limits them.

Sent all at once, every copy arrives at the end, and the payloads then collide in the same way. In turns, the last
copy arrives no later, and the first payloads come in while it is still going out.
"""

import threading
from collections.abc import Callable

_PATIENCE = 1.25  # times a copy's share of the time that all took together
SHORTEST_TURN = 0.01  # seconds; below this, round trips weigh more than the link
_MOST_MISSES = 3  # steps in a row; late payloads can disturb one or two
_FIRST_REST = 8  # steps; a run's first ones are the most likely to be disturbed
_STEPS_BETWEEN_LOOKS = 500


class Turn:
    """It begins when the one before has ended, or at its deadline, so a frozen worker holds nobody up for long."""

    def __init__(self, before: "Turn | None", deadline: float, clock: Callable[[], float]) -> None:
        self.sent: tuple[float, float] | None = None  # from when to when, if the weights went through
        self._ended = threading.Event()
        self._may_begin = None if before is None else before._ended
        self._deadline, self._clock = deadline, clock

    def wait(self, seconds: float) -> bool:
        """Wait for at most `seconds`, and return whether the turn has come."""
        left = self._deadline - self._clock()
        return self._may_begin is None or self._may_begin.wait(max(0.0, min(seconds, left))) or left <= seconds

    def end(self) -> None:
        """Let the next one begin. If this one is still being waited for, that wait ends too."""
        self._ended.set()
        if self._may_begin is not None:
            self._may_begin.set()


class Pacer:
    """Its caller holds one lock around `book`."""

    def __init__(self, clock: Callable[[], float], longest_wait: float) -> None:
        self._clock, self._longest_wait = clock, longest_wait
        self._patience: float | None = None  # for one turn; None while all are sent at once
        self._step, self._begun, self._turns = 0, 0.0, list[Turn]()
        self._next_look = 0  # the step from which the other way is tried again
        self._misses, self._rest = 0, _FIRST_REST

    def book(self, step: int) -> Turn:
        if step != self._step:
            self._learn([turn.sent for turn in self._turns if turn.sent is not None])
            self._step, self._begun, self._turns = step, self._clock(), []
        deadline = self._begun + min(len(self._turns) * (self._patience or 0.0), self._longest_wait)
        self._turns.append(Turn(self._turns[-1] if self._turns else None, deadline, self._clock))
        return self._turns[-1]

    def _learn(self, sent: list[tuple[float, float]]) -> None:
        if len(sent) < 2:
            return
        if self._patience is None:
            ends = sorted(end - self._begun for _, end in sent)
            share = min(end / count for count, end in enumerate(ends, 1))  # a worker that lags does not count
            if share >= SHORTEST_TURN and self._step >= self._next_look:
                self._switch(_PATIENCE * share, _STEPS_BETWEEN_LOOKS)
            return
        fastest = min(end - start for start, end in sent)
        self._misses = self._misses + 1 if fastest > self._patience else 0
        if self._misses == _MOST_MISSES:
            # No copy can fill the master's link by itself, so something else limits them and they had better overlap.
            self._switch(None, self._rest)
            self._rest = min(4 * self._rest, _STEPS_BETWEEN_LOOKS)
        elif fastest < self._patience / 2 or self._step >= self._next_look:
            self._switch(None, 0)  # the step that was measured may have been a bad one

    def _switch(self, patience: float | None, steps: int) -> None:
        self._patience, self._next_look, self._misses = patience, self._step + steps, 0
