"""Running one stage of a replication, so that a failure becomes a row and not an exception.

A replication has three kinds of stage: drawing the sample, fitting an estimator to it, and applying
a method to that fit. If a stage fails, each stage that builds on it fails with the same error.
"""

import contextlib
import errno
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from matchboot.core.errors import ProcessEnded, Unworkable
from matchboot.store.plan import ComponentSpec, Stage
from matchboot.study.usercode.contract import WrongResult
from matchboot.study.usercode.loading import RCodeError, users_traceback

StageHook = Callable[[int, Stage], None]
"""Is called before each stage, with the replication and the stage.

If the hook raises ``Unworkable``, the stage is not run and fails with that error.
"""

# These mean a full, read-only or broken disk, or no memory. They are no fault of a user's code.
_MACHINE_ERRNOS = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO, errno.ENOMEM}
_MOST_WARNINGS = 5  # different texts in one row
_LONGEST_WARNING = 300  # characters
_LONGEST_ERROR = 500  # characters


class StageResult(NamedTuple):
    """The sample, fit or variance that a stage gave, or else why it gave none."""

    value: Any = None
    error: str | None = None  # as the row stores it
    trace: str | None = None  # the traceback, if a user's code failed
    warnings: Sequence[str] = ()  # from users' code, in this stage and the earlier ones


class StageRunner:
    """Runs stages. With ``catch=False`` it raises a user's exception, for a debugger to stop at."""

    def __init__(self, *, catch: bool, before_stage: StageHook | None) -> None:
        self._catch = catch
        self._before_stage = before_stage

    def run(
        self,
        work: Callable[[], Any],
        replication: int,
        stage: Stage,
        responsible: ComponentSpec,
        previous: StageResult,
    ) -> StageResult:
        """Call ``work`` unless the ``previous`` stage failed.

        ``stage`` is () for the draw, the estimator's label in a tuple for a fit, and the labels of
        both for a method. If the ``responsible`` component is a user's, warnings are recorded, and
        an error counts as the user's even if its traceback passes through none of their files.
        """
        if previous.error:
            return previous
        warning_texts = list(previous.warnings)
        try:
            if self._before_stage is not None:
                self._before_stage(replication, stage)
            if responsible.is_users:
                with _recording_warnings(warning_texts):
                    value = work()
            else:
                value = work()
        except Unworkable as error:
            return StageResult(error=f"{error.code}: {error.text}", warnings=warning_texts)
        except (Exception, SystemExit) as error:
            trace = users_traceback(error)
            if not self._becomes_a_row(error, trace, responsible):
                raise
            summary = _summary_of(error)
            row_error = f"user-code: {summary[:_LONGEST_ERROR]}"
            return StageResult(error=row_error, trace=trace or summary, warnings=warning_texts)
        return StageResult(value, warnings=warning_texts)

    def _becomes_a_row(
        self, error: BaseException, trace: str | None, responsible: ComponentSpec
    ) -> bool:
        """Whether to store an error in the row, as a fault of a user's code, and not to raise it.

        ``trace`` is the traceback from its first frame in a user's file, or None if it has none.
        """
        if isinstance(error, MemoryError | ProcessEnded):
            return False
        if getattr(error, "errno", None) in _MACHINE_ERRNOS:
            return False
        if trace:
            return self._catch
        return responsible.is_users


def _summary_of(error: BaseException) -> str:
    """Describe an error without its traceback. Most get the name of their class in front."""
    if isinstance(error, WrongResult | RCodeError):
        return str(error)
    return traceback.format_exception_only(error)[-1].strip()


@contextlib.contextmanager
def _recording_warnings(texts: list[str]) -> Iterator[None]:
    """Add to ``texts`` the first few warnings that the user's own filters let through."""

    def record(message: object, *_: object) -> None:
        text = str(message)[:_LONGEST_WARNING]
        if text not in texts and len(texts) < _MOST_WARNINGS:
            texts.append(text)

    with warnings.catch_warnings(action="always", append=True):
        warnings.showwarning = record  # type: ignore[assignment]
        yield
