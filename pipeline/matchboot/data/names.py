"""The names that other programs give to columns which say how a file is laid out.

The patterns are for names as ``plain`` gives them, and a dot between words counts as a space.
"""

import re
from dataclasses import dataclass

from matchboot.data.table import plain

STATA_ID = "mi id"  # names a unit among stacked imputations
STATA_INCOMPLETE = "mi miss"  # marks the units that have imputed values

IMPUTATION = r"(x )?imp( ?(id|num|no))?|mi m|mj|imputation( ?(id|num|number|no))?|implicate|mult"
SURE_IMPUTATION = (  # as spelled in the file, since "imp" or "mj" alone may be anything
    r"x?\.imp(_id)?|x?_?mi_m|x?_mj|_?imputation_|imp(utation)?[ _.]?num(ber)?|implicate|_mult_"
)

_CLOCK = r"(t|time|age|days?|weeks?|months?|years?|fu|interval|period)"
_BEGINS = r"(start|begin|entry|enter|from|in)"
_ENDS = r"(stop|end|exit|to|out)"
CLEAR_START = (
    rf"(x )?({_CLOCK} ?(at )?{_BEGINS}|{_BEGINS} ?{_CLOCK}|start|begin|entry|enter|from|"
    r"(t|time) ?[01]|(left ?)?trunc(ation)?( ?time)?)"
)
START = (  # these are read too, but only their values can show that they are starts
    rf"{CLEAR_START}|{_CLOCK} ?0|(.* )?(start|begin|from)( .*)?|lo|low|lower|left|a?stdy"
)
SURE_START = r"t[_.]?start|x?_t0"  # as spelled in the file
STOP = rf"{_CLOCK} ?(at )?{_ENDS}|{_ENDS} ?{_CLOCK}|{_ENDS}|(t|time) ?[12]"
ID = r"(u?subj|subject|pat|patient|pt|person|participant|p) ?(id|no|num)|id|subject|patient|person"


def matches(pattern: str, name: str) -> bool:
    """Whether a column's whole name fits a pattern."""
    return re.fullmatch(pattern, plain(name.replace(".", " "))) is not None


@dataclass(frozen=True)
class NamePatterns:
    """The set of the names that fit any of some patterns."""

    patterns: tuple[str, ...]

    def __contains__(self, name: object) -> bool:
        return any(matches(pattern, str(name)) for pattern in self.patterns)
