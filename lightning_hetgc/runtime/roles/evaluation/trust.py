"""Decides whose evaluation results count. A worker first repeats a batch that rank 0 has run, and must agree."""

import functools

from lightning_hetgc.runtime.mirror.evaluation.yields import Fingerprint, Yield, agree
from lightning_hetgc.runtime.protocol import codec
from lightning_hetgc.runtime.protocol.messages import Evaluated
from lightning_hetgc.runtime.schedule.copies import CopyCheck
from lightning_hetgc.runtime.schedule.roster import Roster


class Trust:
    def __init__(self, roster: Roster, copies: CopyCheck) -> None:
        self._roster, self._copies = roster, copies
        self._expected: dict[int, tuple[int, Fingerprint]] = {}  # by loader
        self._unjudged: list[tuple[int, int, Evaluated]] = []
        self._agreed: dict[tuple[int, int], int | None] = {}  # by rank and loader: the link on which it did
        self._confirmed: set[int] = set()  # the loaders on which some worker has agreed since `begin`

    def begin(self) -> set[tuple[int, int]]:
        """Return the ranks and loaders that need no check."""
        self._unjudged, self._confirmed = [], set()
        self._agreed = {key: link for key, link in self._agreed.items() if link == self._roster.link_of(key[0])}
        return set(self._agreed)

    def expect(self, loader: int, digest: int, fingerprint: Fingerprint) -> None:
        self._expected[loader] = digest, fingerprint

    def hear(self, checks: list[tuple[int, int, Evaluated]]) -> None:
        self._unjudged += checks
        checks.clear()

    def judge(self, up_to: int) -> str | None:
        """Say what is wrong, if anything is. Rank 0 has run the first batch of the loaders `up_to` this one."""
        due = [check for check in self._unjudged if check[1] <= up_to]
        self._unjudged = [check for check in self._unjudged if check[1] > up_to]
        for rank, loader, result in due:
            if not result.effects:
                return result.obstacle
            theirs: Yield = codec.decode(result.effects)
            digest, ours = self._expected[loader]
            if theirs.batch_digest != digest:
                return f"gets other samples on rank {rank} than on rank 0"
            if not agree(ours, theirs.fingerprint, functools.partial(self._copies.agree, scale=0.0)):
                return result.obstacle or f"gives other results on rank {rank} than on rank 0"
            self._agreed[rank, loader] = self._roster.link_of(rank)
            self._confirmed.add(loader)
        return None

    def relies_on(self, rank: int, loader: int) -> bool:
        return loader in self._confirmed and (rank, loader) in self._agreed
