"""The checks that every estimator, method and fast path must pass, whether built in or a user's.

A check asks a component only for what the component declares. So the test suite covers a new
built-in without any new test, and users can run the same checks on their own code.
"""

from matchboot.study.conformance.estimators import check_estimator
from matchboot.study.conformance.methods import check_method

__all__ = ["check_estimator", "check_method"]
