"""Messages that explain why some units have no match, or fewer matches than were asked for."""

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
    """How far each unit is from its nearest match under ``nearest``, if the caliper is ignored.

    ``gaps`` has each row's distance to its nearest candidate. It is infinite for a row that seeks
    no match, or whose stratum has no candidate.
    """

    def __init__(self, rule: MatchRule, sample: Sample) -> None:
        self._rule = rule
        self._sample = sample
        self._distance_unit = "" if rule.metric == "euclidean" else " SD"

        logit = propensity(sample) if rule.metric == "propensity" else None
        whitener = whitener_of(sample, rule.metric, logit)
        space = build_space(sample, whitener, logit=logit, exact=rule.exact)
        point_gaps = np.full(len(space.row), np.inf)
        for pool in POOLS[rule.estimand]:
            focal = space.arm(1 - pool)
            # A reach of ``width`` allows any distance within a stratum, and none between strata.
            links = match_sets(space, focal, space.arm(pool), neighbors=1, reach=space.width)
            offsets = space.z[links.source] - space.z[links.target]
            point_gaps[links.source] = np.linalg.norm(offsets, axis=1)
        self.gaps = np.empty(sample.n)
        self.gaps[space.order] = point_gaps[space.point]

    def why_none(self) -> str:
        """Explain why no unit at all has a match."""
        explanation = why_no_shared_stratum(self._sample, self._rule.exact)
        if explanation:
            return explanation
        return (
            f"No unit has a match within caliper={self._rule.caliper:g}: the least distance "
            f"is {self.gaps.min():.3g}{self._distance_unit}. Widen the caliper beyond that."
        )

    def why_dropped(self, dropped: Bools) -> str:
        """Explain why the rows marked as ``dropped`` have no match."""
        gaps = self.gaps[dropped]
        beyond_caliper = gaps[np.isfinite(gaps)]
        nearest = f"the nearest is {describe_range(beyond_caliper)}{self._distance_unit} away"
        return describe_causes(
            {
                "found no match with the same exact values": len(gaps) - len(beyond_caliper),
                f"found no match inside the caliper ({nearest})": len(beyond_caliper),
            }
        )


def describe_range(values: Floats | Ints) -> str:
    """Write the range of some values, as "1.5 to 3", or as one number if the ends look alike."""
    if len(values) == 0:
        return ""
    lowest = f"{values.min():.3g}"
    highest = f"{values.max():.3g}"
    return lowest if lowest == highest else f"{lowest} to {highest}"


def describe_causes(counts: dict[str, int]) -> str:
    """Complete "Dropped 3 units that ..." from the number of units for each cause."""
    occurring = [cause for cause, count in counts.items() if count]
    if len(occurring) == 1:
        return occurring[0]
    return " or ".join(f"{cause} [{counted(counts[cause], 'unit')}]" for cause in occurring)


def note_fewer_matches(sizes: Ints, asked: int, cause: str) -> list[Diagnostic]:
    """Say how many of the matched units have fewer matches than were asked for."""
    short = sizes[sizes < asked]
    if len(short) == 0:
        return []
    text = (
        f"{len(short):,} of {len(sizes):,} matched units have fewer than {asked} matches "
        f"({describe_range(short)} each), because {cause}."
    )
    return [note("fewer-matches", text)]
