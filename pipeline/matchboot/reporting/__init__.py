"""Presenting results: tables as text in each format, figures, and the page of a study's report."""
