"""The estimators and statistics that only do-files use."""
