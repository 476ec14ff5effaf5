"""Data-generating processes: each draws samples, and knows the truth and any closed forms."""
