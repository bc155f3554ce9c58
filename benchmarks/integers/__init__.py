"""Mixed-integer models from GAMS World, beside Bonmin."""
