"""Resampling schemes. A scheme only says which units a resample holds."""
