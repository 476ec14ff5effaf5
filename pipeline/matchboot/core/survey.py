"""A survey's strata, within which its clusters were drawn.

They are among a sample's ``extras``, and ``Sample.clusters`` then tells all clusters apart.
"""

from matchboot.core.sample import Sample

SURVEY_STRATUM = "_survey_stratum"
# The number of clusters that were drawn in the unit's stratum. It includes any that have no unit in
# this sample, as when the sample is a subgroup.
CLUSTERS_DRAWN = "_clusters_drawn"


def is_stratified(sample: Sample) -> bool:
    """Whether the sample has a survey's strata."""
    return SURVEY_STRATUM in sample.extras
