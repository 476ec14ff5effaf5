"""Times to an event, some of which are censored. docs/methods.md describes the method.

The *horizon* is the time up to which events count. A unit that is censored before the horizon has
an unknown outcome. The *working outcome* is a value for every unit that takes the outcome's place,
and whose difference in weighted means is the effect.

    terms, cox, staying, frailty   each unit's chance of staying uncensored
    risk_sets                      one arm's weights at each time
    incidence, hazard_ratio        the estimates from those, each with its working outcome
    working_outcome                all of that, for a sample and an estimator's weights
    checks, limits                 whether the units were followed long enough
"""
