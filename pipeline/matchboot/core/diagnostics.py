"""The one record for whatever there is to say about the data or an analysis of them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from matchboot.core.citations import citations_of

Severity = Literal["note", "warning", "failure"]


@dataclass(frozen=True)
class Diagnostic:
    """One finding about the data or the analysis.

    Programs should test the ``code``, which stays the same when the wording changes.

    Attributes
    ----------
    code : str
        The kind of finding, such as "few-clusters".
    severity : "note", "warning" or "failure"
        A note says what was done. A warning is a reason for caution. A failure withholds the
        recommendation.
    subject : str
        The column, arm, estimator or method that it concerns. It is empty if the finding
        concerns the whole analysis.
    text : str
        The message for a reader.
    citations : tuple of str
        The works that the text cites.

    Examples
    --------
    >>> [finding.code for finding in result.diagnostics if finding.severity == "failure"]
    []
    """

    code: str
    severity: Severity
    subject: str
    text: str
    citations: tuple[str, ...] = ()


def note(code: str, text: str, *, subject: str = "") -> Diagnostic:
    """Record something that was done to the data, or in the fit. The text may be ``Cited``."""
    return Diagnostic(code, "note", subject, str(text), citations_of(text))


def warning(code: str, text: str, *, subject: str = "") -> Diagnostic:
    """Record a reason for caution, which leaves the recommendation in place."""
    return Diagnostic(code, "warning", subject, str(text), citations_of(text))


def failure(code: str, text: str, *, subject: str = "") -> Diagnostic:
    """Record a reason why no interval can be trusted, so that none is recommended."""
    return Diagnostic(code, "failure", subject, str(text), citations_of(text))


def texts_of(diagnostics: Iterable[Diagnostic], *severities: Severity) -> list[str]:
    """Return the texts of the diagnostics that have one of these severities."""
    return [diagnostic.text for diagnostic in diagnostics if diagnostic.severity in severities]
