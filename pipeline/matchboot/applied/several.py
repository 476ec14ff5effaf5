"""What ``estimate`` returns for several outcomes, estimators or subgroups."""

import html
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from matchboot.applied import paper
from matchboot.applied.display import remarks, wrapped
from matchboot.applied.result import Estimate
from matchboot.core.errors import InputError
from matchboot.reporting.formats import to_text
from matchboot.store.folder import PathLike


@dataclass(frozen=True, eq=False)
class Estimates:
    """The ``results``, by outcome, estimator and subgroup. It can be indexed and looped over."""

    results: list[Estimate]
    warnings: list[str]  # of all of them, and on any subgroup that gave no estimate
    _missing: tuple[str, ...] = ()

    @classmethod
    def of(cls, found: Sequence[Estimate | tuple[str, InputError]]) -> "Estimates":
        """Gather the estimates, and the names of any that failed, each with its reason."""
        results = [one for one in found if isinstance(one, Estimate)]
        failures = [one for one in found if isinstance(one, tuple)]
        if not results:
            raise failures[0][1]
        lost = [f"{name}: no estimate. {error}" for name, error in failures]
        warnings = [*lost, *_attributed(results, [one.warnings for one in results])]
        return cls(results, warnings, tuple(f"No estimate for {name}." for name, _ in failures))

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, at: int) -> Estimate:
        return self.results[at]

    def __iter__(self) -> Iterator[Estimate]:
        return iter(self.results)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each estimate, with its best interval."""
        return paper.results_frame(self.results)

    def to_dict(self) -> dict[str, Any]:
        """Return plain values that JSON can hold."""
        return {"results": [one.to_dict() for one in self.results], "warnings": self.warnings}

    def table(self, path: PathLike) -> None:
        """Save the results and the balance for a paper, as .tex, .csv, .md or .html."""
        paper.save_tables(self.results, path, self._missing)

    def __str__(self) -> str:
        notes = _attributed(self.results, [remarks(one) for one in self.results])
        results = paper.results_sheet(self.results)
        text = to_text(results._replace(notes=()))
        said = "\n".join(map(wrapped, [*results.notes, *notes]))
        return "\n\n".join([text, said, *map(to_text, paper.bounds_sheets(self.results))])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def _attributed(results: Sequence[Estimate], texts: Sequence[list[str]]) -> list[str]:
    """Give each text once, after as few words as say which estimates it is about."""
    owners = defaultdict(list)
    for at, own in enumerate(texts):
        for text in dict.fromkeys(own):
            owners[text].append(at)
    keys = [(one.outcome, one.subgroup or "", one.estimator) for one in results]
    varying = [part for part in range(3) if len({key[part] for key in keys}) > 1]
    lines = []
    for text, places in owners.items():
        shared = [p for p in varying if len({keys[at][p] for at in places}) == 1]
        alike = [
            at for at, key in enumerate(keys) if all(key[p] == keys[places[0]][p] for p in shared)
        ]
        parts = shared if alike == places else varying
        names = dict.fromkeys(", ".join(keys[at][p] for p in parts) for at in places)
        lines.append(f"[{'; '.join(names)}] {text}" if parts else text)
    return lines
