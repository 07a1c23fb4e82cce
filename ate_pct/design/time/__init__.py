"""Reading periods and cohorts from numbers, dates and text."""
