"""How often the default intervals cover the truth, on populations whose every value is known."""
