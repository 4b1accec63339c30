"""Sends the weights to one worker after another, if the master's link is what limits them.

Sent all at once, every copy arrives at the end, and the payloads then collide in the same way. In turns, the last
copy arrives no later, and the first payloads come in while it is still going out.
"""

import threading
from collections.abc import Callable

_PATIENCE = 1.25  # times a copy's share of the time that all took together
SHORTEST_TURN = 0.01  # seconds; below this, round trips weigh more than the link
_MOST_MISSES = 3  # steps in a row; late payloads can disturb one or two
_STEPS_BETWEEN_TRIALS = 200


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

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._patience: float | None = None  # for one turn; None while all are sent at once
        self._step, self._begun, self._next_trial = 0, 0.0, 0
        self._misses = 0
        self._turns: list[Turn] = []

    def book(self, step: int) -> Turn:
        if step != self._step:
            self._learn([turn.sent for turn in self._turns if turn.sent is not None])
            self._step, self._begun, self._turns = step, self._clock(), []
        deadline = self._begun + len(self._turns) * (self._patience or 0.0)
        self._turns.append(Turn(self._turns[-1] if self._turns else None, deadline, self._clock))
        return self._turns[-1]

    def _learn(self, sent: list[tuple[float, float]]) -> None:
        if len(sent) < 2:
            return
        if self._patience is not None:
            # If no copy can fill the master's link by itself, something else limits them, and they had better overlap.
            filled = SHORTEST_TURN / 2 < min(end - start for start, end in sent) < self._patience
            self._misses = 0 if filled else self._misses + 1
            if self._misses == _MOST_MISSES:
                self._patience, self._misses, self._next_trial = None, 0, self._step + _STEPS_BETWEEN_TRIALS
        elif self._step >= self._next_trial:
            ends = sorted(end - self._begun for _, end in sent)
            share = min(end / count for count, end in enumerate(ends, 1))  # a worker that lags does not count
            self._patience = _PATIENCE * share if share >= SHORTEST_TURN else None
