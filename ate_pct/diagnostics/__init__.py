"""What a solved regression, or a bound, shows about its own reliability."""
