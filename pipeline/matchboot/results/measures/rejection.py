"""The rate at which a method rejects "no effect": its size if that is true, or else its power.

To add a measure, copy this file within its folder and rename the function. A function that takes a
``level`` gives a column for 90 and one for 95. One that takes only the rows gives a single column.
"""

from matchboot.results.measures.base import Measured, Replications, measure, share


@measure(proportion=True)
def rejection(rows: Replications, level: int) -> Measured:
    """The share of the method's intervals that exclude 0."""
    lower, upper = rows.interval(level)
    return share((lower > 0) | (upper < 0), lower)
