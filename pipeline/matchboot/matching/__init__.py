"""Finding who is matched with whom.

Matching with replacement starts in ``match_sets.py``, and uses ``space.py`` and ``search.py``.
Matching without replacement is in the modules whose names begin with ``pairing``.

A *focal* unit is a unit for which matches are sought, and the *pool* is the arm that supplies them.
"""
