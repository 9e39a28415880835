"""What the benchmarks share: running commands, timing, and a line for each target."""

import io
import os
import platform
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
FOLDERS = ("drivers", "firmware_tables", "sim_backend", "testbed")
TESTBED = [sys.executable, "-m", "phaser_testbed"]


class Result(NamedTuple):
    case: str
    target: str
    measured: str
    met: bool

    def __str__(self) -> str:
        verdict = "" if self.target == "none set" else "met" if self.met else "**missed**"
        return f"| {self.case} | {self.target} | {self.measured} | {verdict} |"


def rms(values: object) -> float:
    return float(np.sqrt(np.mean(np.square(np.array(values, float)))))


def timed(work: Callable[[], object], repeat: int = 1) -> float:
    """Return the median time in seconds."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def timed_in_turn(works: list[Callable[[], object]], repeat: int) -> list[float]:
    """Return each one's median time. Taking turns keeps a busy spell of the machine out of their ratio."""
    return np.median([[timed(work) for work in works] for _ in range(repeat)], axis=0).tolist()


def _tree_megabytes(pid: int) -> float:
    """Return the resident memory of a process and its descendants. Needs Linux."""
    try:
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        children = [c for task in Path(f"/proc/{pid}/task").iterdir() for c in (task / "children").read_text().split()]
    except OSError:
        return 0
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6 + sum(_tree_megabytes(int(child)) for child in children)


def cost(*arguments: object, status: int = 0) -> tuple[float, float]:
    """Run a testbed command. Return its seconds, and the peak megabytes of all its processes together."""
    start, peak = time.perf_counter(), 0.0
    process = subprocess.Popen([*TESTBED, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, _tree_megabytes(process.pid))
        time.sleep(0.03)
    if process.returncode != status:
        raise SystemExit(f"testbed {arguments} exited with status {process.returncode}")
    return time.perf_counter() - start, peak


@contextmanager
def serving(*arguments: object) -> Iterator[tuple[str, Callable[[float], None]]]:
    """Start an emulator or a node. Yield its first line, and a function that moves an emulator's source."""
    command = [*TESTBED, *map(str, arguments)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdin and process.stdout

        def move(angle_deg: float) -> None:
            print(angle_deg, file=process.stdin, flush=True)
            process.stdout.readline()

        try:
            yield process.stdout.readline(), move
        finally:
            process.terminate()


def environments(commit: str, folder: Path) -> list[dict[str, str]]:
    """Return the environments in which Python finds a commit's code, and then the working tree's."""
    archive = subprocess.run(["git", "archive", commit, *FOLDERS], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
    paths = (os.pathsep.join(str(root / name) for name in FOLDERS) for root in (folder, ROOT))
    return [os.environ | {"PYTHONPATH": path} for path in paths]


def run_all(cases: list[Callable[[Path], Iterator[Result]]]) -> None:
    """Run the cases named on the command line, or all, each with a scratch folder."""
    known = {case.__name__: case for case in cases}
    if not set(sys.argv[1:]) <= set(known):
        raise SystemExit(f"Choose from: {', '.join(known)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, NumPy {np.__version__}")
    if not DATA.exists():
        print(f"Cases on real data are left out: {DATA} is absent.")
    print("\n| Case | Target | Measured | |\n|---|---|---|---|")
    for name in sys.argv[1:] or known:
        with TemporaryDirectory() as folder:
            for result in known[name](Path(folder)):
                print(result, flush=True)
