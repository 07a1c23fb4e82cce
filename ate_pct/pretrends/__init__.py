"""Rambachan and Roth's (2023) intervals that allow for violations of parallel trends."""
