"""Compiled code that repeats nearest-neighbour matching on many resamples quickly.

``estimators.fast`` chooses among these modules:

- ``lanes`` rematches 32 large resamples at once, with the kernels of ``lane_matching``.
- ``rematch`` handles every option, one resample at a time, with the kernels of ``rematch_loop``
  and ``resample_se``.
- ``tables`` does the same with NumPy alone, for a small sample.
- ``lists``, ``line`` and ``inputs`` prepare a fit for the others, once for all of its resamples.

They share these terms:

unit
    A position in the fit's order of the sample, which has the controls first.
arm
    0 for the controls, and 1 for the treated.
focal unit, candidate, pool
    A focal unit looks for a match among the candidates, whose arm is the pool. For the ATT the
    treated are focal, and the pool is arm 0. For the ATE each arm is the pool in turn.
point
    The units of one arm that have equal covariates (see ``matching.space``). With continuous
    covariates each unit is a point of its own, and has the same number as that point.
list
    A focal point's nearest candidate points in the whole sample, nearest first. Its match in any
    resample is the first entry that the resample holds, so one search serves all resamples.
copies
    How many times a resample holds a unit.
match set
    The ``neighbors`` nearest candidates of a focal point, and any that tie with the last of them.
    In a resample, each copy counts as a candidate.
uses, K
    How often a candidate serves as a match. A focal unit whose match set has m units adds 1 / m
    to the uses of each.
slack
    The rounding error of a distance. Distances that differ by less are a tie.
reach
    The largest distance at which a match is allowed, which a caliper or exact matching sets.
correction, basis, term
    The bias correction predicts a pool's outcomes from the covariates. If it is a regression that
    each resample fits again, its basis is the matrix of regressors, and a term is one column.
residual
    An outcome less the correction that was fitted on the whole sample. ``lanes`` and ``line`` use
    the pool's correction for both arms. The others use that of the unit's own arm (see ``inputs``).
fitted effect
    The prediction of the treated arm's correction for a unit, less that of the controls'.
lane, group
    A group is ``LANES`` = 32 resamples that are computed at once. A resample's place in its group
    is its lane.

``U(i)`` makes an index unsigned, for speed (see ``compiled.vectors``).
"""
