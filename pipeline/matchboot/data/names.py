"""How names of columns are compared, and the names that reveal how a file is laid out.

Other programs give conventional names to the columns that number imputations, or that start and
stop an interval of follow-up. The patterns here are meant for ``name_matches``, except for those
whose names begin with SURE. Those apply to a name as the file spells it.
"""

import re
import unicodedata
from dataclasses import dataclass

STATA_ID = "mi id"  # names a unit among stacked imputations
STATA_INCOMPLETE = "mi miss"  # marks the units that have imputed values

IMPUTATION = r"(x )?imp( ?(id|num|no))?|mi m|mj|imputation( ?(id|num|number|no))?|implicate|mult"
# A bare "imp" or "mj" may be anything, but these spellings can only number imputations.
SURE_IMPUTATION = (
    r"x?\.imp(_id)?|x?_?mi_m|x?_mj|_?imputation_|imp(utation)?[ _.]?num(ber)?|implicate|_mult_"
)

_CLOCK = r"(t|time|age|days?|weeks?|months?|years?|fu|interval|period)"
_BEGINS = r"(start|begin|entry|enter|from|in)"
_ENDS = r"(stop|end|exit|to|out)"
# Names of a column of starts come in three grades: SURE_START ("tstart", Stata's "_t0"),
# CLEAR_START ("entry time") and START ("lower"). "(x )?" allows for the X that R puts before a name
# such as "_t0".
CLEAR_START = (
    rf"(x )?({_CLOCK} ?(at )?{_BEGINS}|{_BEGINS} ?{_CLOCK}|start|begin|entry|enter|from|"
    r"(t|time) ?[01]|(left ?)?trunc(ation)?( ?time)?)"
)
# START adds vaguer names. Such a column is read too, but its values must show that it holds starts.
START = rf"{CLEAR_START}|{_CLOCK} ?0|(.* )?(start|begin|from)( .*)?|lo|low|lower|left|a?stdy"
SURE_START = r"t[_.]?start|x?_t0"
STOP = rf"{_CLOCK} ?(at )?{_ENDS}|{_ENDS} ?{_CLOCK}|{_ENDS}|(t|time) ?[12]"
ID = r"(u?subj|subject|pat|patient|pt|person|participant|p) ?(id|no|num)|id|subject|patient|person"


def plain_name(name: object) -> str:
    """Reduce a name to lower case, with one space for each run of spaces or underscores."""
    text = unicodedata.normalize("NFKC", str(name)).casefold().strip("\ufeff\u200b")
    return re.sub(r"[\s_]+", " ", text).strip()


def name_matches(pattern: str, name: str) -> bool:
    """Whether the whole of a column's plain name fits a pattern. A dot counts as a space."""
    return re.fullmatch(pattern, plain_name(name.replace(".", " "))) is not None


@dataclass(frozen=True)
class NamePatterns:
    """The set of the names that fit any of some patterns."""

    patterns: tuple[str, ...]

    def __contains__(self, name: object) -> bool:
        return any(name_matches(pattern, str(name)) for pattern in self.patterns)
