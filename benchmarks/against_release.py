"""Computing time beside that of the first release, which is taken from this repository's history.

python benchmarks/against_release.py [CASE ...]
"""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from accuracy import RANDOM
from harness import TESTBED, Result, environments, run_all, serving, timed_in_turn
from speed import save, taken_as_calibrated

RELEASE, SECOND_RELEASE = "169c9ed", "e69c02e"

# For each line that it reads, it takes 100 fixes and prints the seconds spent outside the driver's capture call.
TIME_FIXES = """
import sys, time
from phaser_drivers.iio_radios.phaser import PhaserReceiver
from phaser_testbed import Session

def capture(self, states, real=PhaserReceiver.capture):
    global began
    start = time.perf_counter()
    captures = real(self, states)
    began += time.perf_counter() - start
    return captures

began, PhaserReceiver.capture = 0, capture
with Session({"scheme": sys.argv[1]}, bench=sys.argv[2]) as session:
    for _ in sys.stdin:
        began = time.perf_counter()
        for _ in range(100):
            session.measure()
        print(time.perf_counter() - began, flush=True)
"""


def one_fix(folder: Path) -> Iterator[Result]:
    """Each has an emulator of its own, whose source takes 20 places."""
    benches, both = [folder / "then.yaml", folder / "now.yaml"], environments(RELEASE, folder)
    with (
        serving("emulate", "--bench", "phaser", "--out", benches[0]) as (_, move_one),
        serving("emulate", "--bench", "phaser", "--out", benches[1]) as (_, move_other),
    ):
        benches = [save(bench, taken_as_calibrated(bench)) for bench in benches]
        for scheme in ("adaptive", "optimized"):
            pipes, seconds = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}, np.zeros(2)
            timers = [
                subprocess.Popen([sys.executable, "-c", TIME_FIXES, scheme, bench], env=environment, **pipes)
                for bench, environment in zip(benches, both, strict=True)
            ]
            for angle_deg in np.linspace(-57, 57, 20):
                for side, (timer, move) in enumerate(zip(timers, (move_one, move_other), strict=True)):
                    move(angle_deg)
                    print(file=timer.stdin, flush=True)
                    seconds[side] += float(timer.stdout.readline())
            for timer in timers:
                timer.communicate()
            then, now = seconds / 2
            measured = f"{now / then:.2f} ({now:.1f} ms against {then:.1f} ms)"
            case = f"Computing for one fix against {RELEASE}, `{scheme}`"
            yield Result(case, "at most 1.2", measured, now <= 1.2 * then)


TIME_A_REPLAY = """
import sys, time
from phaser_testbed import estimate
began = time.perf_counter()
assert len(list(estimate(sys.argv[1]))) == 1000
print(time.perf_counter() - began)
"""


def replay(folder: Path) -> Iterator[Result]:
    """Both replay the older one's recording of a source that jumps about."""
    both, bench = environments(SECOND_RELEASE, folder), save(folder / "b.yaml", {"scene": {"sources": [RANDOM]}})
    record = [*TESTBED, "run", "--bench", bench, "--repeat", "1000", "--out", folder / "r"]
    subprocess.run(record, env=both[0], capture_output=True, check=True)
    command = [sys.executable, "-c", TIME_A_REPLAY, folder / "r"]
    then, now = np.median([[float(subprocess.check_output(command, env=each)) for each in both] for _ in range(7)], 0)
    measured = f"{then / now:.1f} times as fast ({now:.2f} s against {then:.2f} s)"
    yield Result(f"Replaying 1,000 fixes against {SECOND_RELEASE}", "4 times as fast", measured, then >= 4 * now)


def paper(folder: Path) -> Iterator[Result]:
    def make_paper(environment: dict[str, str], out: str) -> None:
        subprocess.run([*TESTBED, "paper", "--out", folder / out], env=environment, capture_output=True, check=True)

    release, today = environments(RELEASE, folder)
    then, now = timed_in_turn([lambda: make_paper(release, "then"), lambda: make_paper(today, "now")], 1)
    measured = f"{now / then:.2f} ({now:.0f} s against {then:.0f} s)"
    yield Result(f"`make paper` against {RELEASE}", "at most 1.5", measured, now <= 1.5 * then)


if __name__ == "__main__":
    run_all([one_fix, replay, paper])
