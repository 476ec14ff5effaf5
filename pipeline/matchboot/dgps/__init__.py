"""Data-generating processes (DGPs): each draws samples, and knows the truth and any closed forms.

Each DGP has a file that is named for it, and states its model in its docstring. There, W is the
treatment, Y the outcome, and x1, x2, ... are the covariates. [A] is 1 if A holds and 0 otherwise,
expit is the inverse of the logit, and N(m, v) is normal with the mean m and the variance v.
U(a, b) is uniform from a to b, t(k) is Student's t on k degrees of freedom, and a . x is an inner
product. ``effect`` is the DGP's parameter of that name.

The atlas is the collection of designs on which docs/which-method.md compares the methods. Some of
its designs are held out, as their files say: they judge methods, and must never be used to tune
one. A change to the learned model therefore needs new held-out designs, written first.

The order of the draws from ``rng`` determines every stored row. If you change that order, raise the
DGP's ``revision``.
"""
