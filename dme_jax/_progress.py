"""The progress of a long step, shown on a terminal or in a notebook."""

import contextlib
import dataclasses
import datetime
import html
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator

# Called with the amount of work done, and the total.
Progress = Callable[[int, int], None]

DELAY = 2.0  # Seconds. A step that ends sooner shows nothing.
_REFRESH = 0.5  # Seconds.
_ONE_AT_A_TIME = threading.Lock()


@dataclasses.dataclass
class _Step:
    label: str
    done: int = 0
    total: int | None = None
    began: float = dataclasses.field(default_factory=time.monotonic)
    ended: threading.Event = dataclasses.field(default_factory=threading.Event)

    def report(self, done: int, total: int) -> None:
        self.done, self.total = done, total

    @property
    def status(self) -> str:
        elapsed = datetime.timedelta(seconds=round(time.monotonic() - self.began))
        return f"{self.done / self.total:.0%} in {elapsed}" if self.total else str(elapsed)

    def wait(self, seconds: float) -> bool:
        """Whether the step ends within this time."""
        return self.ended.wait(seconds)

    def refreshes(self) -> Iterator[None]:
        """Yield at once, and then at intervals until the step ends."""
        yield
        while not self.wait(_REFRESH):
            yield


def _draw_on_terminal(step: _Step) -> None:
    from rich.console import Console
    from rich.progress import BarColumn, TextColumn
    from rich.progress import Progress as Bar

    label, status = (TextColumn(f"{{task.fields[{x}]}}", markup=False) for x in ("label", "status"))
    console = Console(stderr=True, markup=False)
    bar = Bar(label, BarColumn(), status, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task("", total=None, label=step.label, status=step.status)
    with bar:
        for _ in step.refreshes():
            bar.update(task, completed=step.done, total=step.total, status=step.status)


def _draw_in_notebook(step: _Step) -> None:
    """rich would need ipywidgets here, which a notebook may lack."""
    from IPython.display import DisplayHandle

    output = DisplayHandle()
    output.display({"text/plain": ""}, raw=True)
    for _ in step.refreshes():
        value = f' value="{step.done}" max="{step.total}"' if step.total else ""
        markup = f"{html.escape(step.label)} <progress{value}></progress> {step.status}"
        output.update({"text/html": markup, "text/plain": f"{step.label} {step.status}"}, raw=True)
    output.update({"text/plain": ""}, raw=True)


def _display() -> Callable[[_Step], None] | None:
    """What draws a step here, if anyone can be watching."""
    if os.environ.get("DME_PROGRESS") == "0":
        return None
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return _draw_in_notebook
    return _draw_on_terminal if sys.stderr is not None and sys.stderr.isatty() else None


@contextlib.contextmanager
def _drawn(step: _Step, draw: Callable[[_Step], None], delay: float) -> Iterator[None]:
    """Draw from another thread, so that the clock also runs while JAX compiles."""

    def wait_and_draw() -> None:
        if not step.wait(delay):
            draw(step)

    thread = threading.Thread(target=wait_and_draw, name="dme_jax progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        step.ended.set()
        thread.join()


@contextlib.contextmanager
def show_progress(
    label: str, callback: Progress | None = None, *, delay: float | None = None
) -> Iterator[Progress]:
    """Show a step's progress once it has taken `delay` seconds, and erase that when it ends.

    The step may report its work to the function that is yielded. Until it does, only the time is
    shown. Steps within it show nothing, and a caller's `callback` takes the place of the display.
    """
    step = _Step(label)
    with contextlib.ExitStack() as stack:
        if _ONE_AT_A_TIME.acquire(blocking=False):
            stack.callback(_ONE_AT_A_TIME.release)
            if callback is None and (draw := _display()):
                stack.enter_context(_drawn(step, draw, DELAY if delay is None else delay))
        yield step.report if callback is None else callback
