"""Tries as many drawn scripts as fit into some minutes, or shows one in full. Exits with 1 after a third result."""

import argparse
import itertools
import os
import sys
import time
from collections import Counter

from tests.differential.grammar import draw
from tests.differential.source import source
from tests.differential.verdict import BrokenReferenceError, judge


def _try(script, counts, in_full):
    try:
        verdict = judge(script)
    except BrokenReferenceError as error:
        counts["broken references"] += 1
        print("BROKEN REFERENCE", error, flush=True)
        return
    counts.update(
        {
            "scripts": 1,
            "runs": verdict.runs,
            "refused scripts": int(bool(verdict.refusals)),
            "scripts with a third result": int(bool(verdict.third_results)),
            "third results": len(verdict.third_results),
        }
    )
    if in_full:
        for label, output in verdict.outputs.items():
            print(f"--- {label}\n{output}")
        for line in verdict.refusals:
            print("refused, as it may be:", line)
    if verdict.third_results:
        lines = (line if in_full else line[:240] for line in verdict.third_results)
        print(f"THIRD RESULT {script}", *lines, sep="\n    ", flush=True)


def main():
    parser = argparse.ArgumentParser("python -m tests.differential", description=__doc__)
    parser.add_argument("--minutes", type=float, default=1.0, help="no script starts after this time")
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--seed", type=int, help="run only this seed, and show its source and all tracebacks")
    arguments = parser.parse_args()
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    counts = Counter()
    if arguments.seed is not None:
        print(f"# {(script := draw(arguments.seed))}\n{source(script, 'hetgc')}")
        _try(script, counts, in_full=True)
    else:
        deadline = time.monotonic() + 60 * arguments.minutes
        for seed in itertools.count(arguments.start):
            _try(draw(seed), counts, in_full=False)
            if time.monotonic() >= deadline:
                break
        print(f"seeds {arguments.start}:{seed + 1}")
    print(", ".join(f"{name}: {count}" for name, count in counts.items()))
    return bool(counts["third results"] or counts["broken references"])


if __name__ == "__main__":
    sys.exit(main())
