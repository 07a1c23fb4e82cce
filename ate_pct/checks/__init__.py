"""Exact statements about a model's own columns. `review.review` makes them for every way in."""
