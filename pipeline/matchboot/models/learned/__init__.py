"""The learned model: one Bayesian linear model of both arms' mean outcomes.

``balancing`` takes its weights from the model's prior, ``nearest(correction=learned)`` takes its
correction from the model's fit, and ``bias-aware`` takes its interval from both. docs/methods.md
describes the method. In the order of the work, the modules are:

    units           what the learner is given, and which rows stand for a large sample
    features        the covariates, scaled and made symmetric
    cluster_noise   the noise that the units of a cluster share
    terms           a search for steps, bends and products, among the candidates of ``factors``
    score           a propensity score that may curve
    structure       a first look at the outcome
    covariance      a Gaussian process's covariance function, which ``curves`` turns into columns
    basis           all of those functions of the covariates, in groups
    columns         the model's columns, for both arms and for any exact strata
    ridge           the normal equations of a ridge regression on those columns
    prior           the prior variance of each coefficient, learned from the data
    model           the fitted model, whose noise ``noise`` describes
    weights         the non-negative weights with the least expected error
    error           the bias and the variance of any weighted sum of the outcomes

Other code imports these modules only when it needs them, because SciPy's optimisers are slow to
import. Nothing here draws a random number.
"""
