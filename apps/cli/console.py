"""What commands show in the terminal. Users' text is printed as text, never as markup."""

import os
import shlex
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TextIO

# A log, unlike a terminal, gets a line of progress only this often.
LOG_SECONDS = 10.0

typed_arguments: ContextVar[Sequence[str] | None] = ContextVar("typed_arguments", default=None)


def typed_command() -> str:
    """The command in hand, as a shell would take it."""
    return shlex.join(["sparsense", *(typed_arguments.get() or sys.argv[1:])])


def say(text: str, stream: TextIO | None = None) -> None:
    """Print one line, with control characters and what the stream cannot encode spelled out."""
    stream = stream or sys.stdout
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    encoding = stream.encoding or "utf-8"
    try:
        print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:  # the reader has left, as `head` does, but the outputs are still wanted
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def complain(kind: str, message: str) -> None:
    say(f"sparsense: {kind}: {' '.join(message.splitlines())}", sys.stderr)


@contextmanager
def when_compiling(action: Callable[[], None]) -> Iterator[None]:
    """Call `action` once, if a kernel has to be compiled."""
    from numba.core import event

    waiting = [action]

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            while waiting:
                waiting.pop()()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


@contextmanager
def notices() -> Iterator[None]:
    """Show warnings as single lines, and say so when kernels have to be compiled."""
    from sparsense.operators import InputWarning

    announce = partial(complain, "note", "compiling kernels; this takes up to a minute, the first time only")
    with warnings.catch_warnings(), when_compiling(announce):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = lambda message, *_, **__: complain("warning", str(message))
        yield


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share of the work done, and shows it on standard error."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("".join(filter(str.isprintable, label)), total=None)
            yield lambda share: bar.update(task, total=1, completed=share)
        return
    due = time.monotonic() + LOG_SECONDS

    def log(share: float) -> None:
        nonlocal due
        if time.monotonic() > due and share < 1:
            due = time.monotonic() + LOG_SECONDS
            say(f"{label}: {share:.0%}", sys.stderr)

    yield log
