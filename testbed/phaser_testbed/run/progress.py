"""Showing, on standard error, how far some long work has come."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_S = 5.0


@contextmanager
def progress(what: str, total: int, prints: bool = False, asks: bool = False) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the work done. Work that prints to a terminal shows its own progress.

    Work that `asks` questions gets lines in place of a bar, which would draw over them.
    """
    if prints and sys.stdout.isatty():
        yield lambda _: None
    elif sys.stderr.isatty() and not asks:
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(what, total=total)
            yield lambda count: bar.advance(task, count)
    else:
        done, spoke = 0, time.monotonic()

        def advance(count: int) -> None:
            nonlocal done, spoke
            done += count
            if time.monotonic() - spoke > _QUIET_S:
                spoke = time.monotonic()
                print(f"{what}: {done} of {total}", file=sys.stderr)

        yield advance


def counting(what: str, total: int) -> Iterator[int]:
    """Count as `range` does, and show the progress."""
    with progress(what, total) as advance:
        for index in range(total):
            yield index
            advance(1)
