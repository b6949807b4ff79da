"""Random circuits of both SDKs give their true values, or a refusal that names the instruction.

Pytest runs the first seeds. To run more, or to see the circuit and traceback of one:

    PYTHONPATH=tests python tests/differential/test_differential.py START STOP
    PYTHONPATH=tests python tests/differential/test_differential.py SEED
"""

import faulthandler
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import pytest
from differential.verdicts import Verdict, judge

SECONDS_PER_DRAW = 120


@pytest.mark.parametrize(
    "seed", [*range(50), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(50, 150))]
)
def test_a_drawn_circuit_gives_its_true_value_or_a_named_refusal(seed):
    verdict = judge(seed)
    assert verdict.kind != "failed", str(verdict)


def _judge_in_time(seed):
    faulthandler.enable()
    faulthandler.dump_traceback_later(SECONDS_PER_DRAW, exit=True)
    try:
        return judge(seed)
    finally:
        faulthandler.cancel_dump_traceback_later()


def _verdicts(seeds):
    # Aer can crash on a gate with a misleading name, and that should not end a long run.
    worker = ProcessPoolExecutor(1)
    for seed in seeds:
        try:
            yield worker.submit(_judge_in_time, seed).result()
        except BrokenProcessPool:
            yield Verdict(seed, "failed", "crashed or hung")
            worker = ProcessPoolExecutor(1)
        except Exception as error:
            yield Verdict(seed, "failed", "error in the test itself", repr(error))
    worker.shutdown()


def _say(text):
    print(text, flush=True)  # noqa: T201


def main(start, stop=None):
    if stop is None:
        faulthandler.enable()
        verdict = judge(start, describe=True)
        _say(f"{verdict.details}\n{verdict}")
        return verdict.kind == "failed"
    tally = {kind: Counter() for kind in ("true value", "refused", "failed", "beyond the SDK")}
    for verdict in _verdicts(range(start, stop)):
        tally[verdict.kind][verdict.cause] += 1
        tally["beyond the SDK"].update(verdict.fallbacks)
        if verdict.kind == "failed":
            _say(verdict)
    for kind, causes in tally.items():
        _say(f"{kind}: {causes.total()}")
        for cause, count in causes.most_common():
            if cause:
                _say(f"{count:7} {cause}")
    return bool(tally["failed"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
