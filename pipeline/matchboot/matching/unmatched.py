"""Why units of ``nearest`` find no match, and by how much they miss one."""

import numpy as np

from matchboot.core.arms import POOLS
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.diagnostics import Diagnostic, note
from matchboot.core.errors import counted
from matchboot.core.sample import Sample
from matchboot.matching.match_sets import MatchRule
from matchboot.matching.search import match_sets
from matchboot.matching.space import build_space, whitener_of
from matchboot.matching.strata import why_no_shared_stratum
from matchboot.models.logit import propensity


class NearestGaps:
    """``gaps`` has each row's distance to its nearest candidate, or infinity if it has none."""

    def __init__(self, rule: MatchRule, sample: Sample) -> None:
        self._rule, self._sample = rule, sample
        logit = propensity(sample) if rule.metric == "propensity" else None
        whitener = whitener_of(sample, rule.metric, logit)
        space = build_space(sample, whitener, logit=logit, exact=rule.exact)
        least, self.gaps = np.full(len(space.row), np.inf), np.empty(sample.n)
        for pool in POOLS[rule.estimand]:
            source, target, _ = match_sets(
                space, space.arm(1 - pool), space.arm(pool), 1, space.width
            )
            least[source] = np.linalg.norm(space.z[source] - space.z[target], axis=1)
        self.gaps[space.order] = least[space.point]
        self._unit = "" if rule.metric == "euclidean" else " SD"

    def why_none(self) -> str:
        """Explain that no unit at all has a match."""
        return why_no_shared_stratum(self._sample, self._rule.exact) or (
            f"No unit has a match within caliper={self._rule.caliper:g}: the least distance "
            f"is {self.gaps.min():.3g}{self._unit}. Widen the caliper beyond that."
        )

    def why_dropped(self, dropped: Bools) -> str:
        """Explain that some rows have none."""
        gaps = self.gaps[dropped]
        far = gaps[np.isfinite(gaps)]
        nearest = f"the nearest is {span(far)}{self._unit} away"
        return causes(
            {
                "found no match with the same exact values": len(gaps) - len(far),
                f"found no match inside the caliper ({nearest})": len(far),
            }
        )


def span(values: Floats | Ints) -> str:
    """Write the range of some values."""
    ends = (f"{end:.3g}" for end in (values.min(), values.max())) if len(values) else ()
    return " to ".join(dict.fromkeys(ends))


def causes(counts: dict[str, int]) -> str:
    """Join the causes that occur, as in "Dropped 3 units that ..."."""
    found = {cause: count for cause, count in counts.items() if count}
    if len(found) == 1:
        return next(iter(found))
    return " or ".join(f"{cause} [{counted(n, 'unit')}]" for cause, n in found.items())


def too_few(sizes: Ints, asked: int, cause: str) -> list[Diagnostic]:
    """Say how many of the matched units have fewer matches than were asked for."""
    short = sizes[sizes < asked]
    if not len(short):
        return []
    text = (
        f"{len(short):,} of {len(sizes):,} matched units have fewer than {asked} matches "
        f"({span(short)} each), because {cause}."
    )
    return [note("fewer-matches", text)]
