"""The sources of a formula's cell effects."""
