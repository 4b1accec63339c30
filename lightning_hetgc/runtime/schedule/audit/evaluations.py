"""Decides whose evaluation results count. A worker first repeats a batch that rank 0 has run, and must agree."""

from lightning_hetgc.runtime.protocol.fingerprints import Fingerprint
from lightning_hetgc.runtime.protocol.messages import Evaluated
from lightning_hetgc.runtime.schedule.audit.comparison import Comparison, have_other_samples


class EvaluationChecks:
    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison
        self._expected: dict[int, Fingerprint] = {}  # rank 0's, by loader
        self._unjudged: list[tuple[int, int, Evaluated]] = []  # with the rank and the loader
        self._agreed: set[tuple[int, int]] = set()  # ranks and loaders
        self._confirmed: set[int] = set()  # the loaders on which some worker has agreed since `begin`

    def begin(self) -> set[tuple[int, int]]:
        """Return the ranks and loaders that need no check in the evaluation that begins."""
        self._unjudged, self._confirmed = [], set()
        return set(self._agreed)

    def forget(self, rank: int) -> None:
        """The rank may be another process now."""
        self._agreed = {each for each in self._agreed if each[0] != rank}
        self._unjudged = [each for each in self._unjudged if each[0] != rank]

    def expect(self, loader: int, fingerprint: Fingerprint) -> None:
        self._expected[loader] = fingerprint

    def hear(self, rank: int, loader: int, result: Evaluated) -> None:
        self._unjudged.append((rank, loader, result))

    def judge(self, up_to: int) -> str | None:
        """Say what is wrong, if anything is. Rank 0 has run the first batch of the loaders `up_to` this one."""
        due = [check for check in self._unjudged if check[1] <= up_to]
        self._unjudged = [check for check in self._unjudged if check[1] > up_to]
        for rank, loader, result in due:
            if (theirs := result.fingerprint) is None:
                return result.obstacle
            if have_other_samples(ours := self._expected[loader], theirs):
                return f"gets other samples on rank {rank} than on rank 0"
            if not self._comparison.agree(ours, theirs):
                return result.obstacle or f"gives other results on rank {rank} than on rank 0"
            self._agreed.add((rank, loader))
            self._confirmed.add(loader)
        return None

    def relies_on(self, rank: int, loader: int) -> bool:
        return loader in self._confirmed and (rank, loader) in self._agreed
