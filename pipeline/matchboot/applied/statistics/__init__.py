"""Formulas that an analysis applies to its fits and its intervals."""
