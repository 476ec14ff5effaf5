"""Showing progress: a bar on a terminal or in a notebook, and an occasional line in a log."""

import html
import sys
import time
from typing import TYPE_CHECKING, Any, Self

from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn
from rich.progress import Progress as Bar

from matchboot.core.text import duration, visible

if TYPE_CHECKING:
    from matchboot.results.summary import Summary

_NOTEBOOK_MEASURES = [
    "replications",
    "failures",
    "warnings",
    "bias",
    "mean_se",
    "variance_ratio",
    "interval_coverage_95",
]
_NOTEBOOK_ROWS = 40  # of the summary that replaces the bar
_BAR_WIDTH = 20  # characters

# The pause between a log's lines is half of the time so far, within these bounds in seconds.
_SHORTEST_LOG_PAUSE = 10.0
_LONGEST_LOG_PAUSE = 300.0


class Progress:
    """Shows notes always, and progress unless ``quiet``."""

    def __init__(self, *, quiet: bool = False) -> None:
        self._quiet = quiet
        self._began = time.monotonic()
        self._next_log_line = self._began + _SHORTEST_LOG_PAUSE
        self._bar: Bar | None = None
        self._in_notebook = _is_in_notebook()
        self._notebook_output: Any = None  # its content is replaced with each update

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def note(self, text: str) -> None:
        """Say something that the user should know, even in a quiet run."""
        # A live bar redirects standard error, so that the bar stays below the text.
        print(visible(text), file=sys.stderr, flush=True)

    def say(self, text: str) -> None:
        """Say how things stand, unless the run is quiet."""
        if self._quiet:
            return
        stream = sys.stdout if self._in_notebook else sys.stderr  # a notebook paints stderr red
        print(visible(text), file=stream, flush=True)

    def show_summary(self, summary: "Summary") -> None:
        """In a notebook, put the main measures in place of the bar."""
        if self._quiet or not self._in_notebook:
            return
        frame = summary.frame
        varying = [key for key in ("dgp", "n", "alpha", "estimator") if frame[key].nunique() > 1]
        table = frame.set_index([*varying, "method"])[_NOTEBOOK_MEASURES]
        content = table.to_html(float_format="{:.3f}".format, na_rep="", max_rows=_NOTEBOOK_ROWS)
        self._show_in_notebook(content)

    def update(
        self, rows_done: int, total_rows: int, seconds_left: float | None, state: str
    ) -> None:
        """Show the rows done, the seconds left if known, and what the workers are doing."""
        text = f"{rows_done:,}/{total_rows:,} rows, {state}"
        self.show_share(rows_done / total_rows, text, seconds_left)

    def clear(self) -> None:
        """Take a notebook's bar away."""
        if self._notebook_output is not None:
            self._show_in_notebook("")

    def show_share(self, share: float, state: str, seconds_left: float | None) -> None:
        """Show the progress of any kind of work, given the share that is done, from 0 to 1."""
        if self._quiet:
            return
        text = visible(state)
        if seconds_left is not None:
            text += f", about {duration(max(seconds_left, 1))} left"

        if self._in_notebook:
            self._show_in_notebook(f'<progress value="{share:.3f}"></progress> {html.escape(text)}')
        elif sys.stderr.isatty() or self._bar is not None:
            self._show_on_terminal(share, text)
        else:
            self._show_in_log(share, text)

    def _show_in_notebook(self, content: str) -> None:
        bundle = {"text/html": content}
        if self._notebook_output is None:
            display = sys.modules["IPython.display"].display
            self._notebook_output = display(bundle, raw=True, display_id=True)
        else:
            self._notebook_output.update(bundle, raw=True)

    def _show_on_terminal(self, share: float, text: str) -> None:
        if self._bar is None:
            self._bar = Bar(
                BarColumn(_BAR_WIDTH),
                TaskProgressColumn(),
                TextColumn("{task.description}", markup=False),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            self._bar.add_task(text)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=share, total=1, description=text)

    def _show_in_log(self, share: float, text: str) -> None:
        now = time.monotonic()
        if now < self._next_log_line:
            return
        pause = min(max((now - self._began) / 2, _SHORTEST_LOG_PAUSE), _LONGEST_LOG_PAUSE)
        self._next_log_line = now + pause
        self.note(f"{time.strftime('%H:%M:%S')} {share:4.0%} {text}")


def _is_in_notebook() -> bool:
    """Say whether this process is a Jupyter kernel, without importing IPython."""
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return get_ipython is not None and hasattr(get_ipython(), "kernel")
