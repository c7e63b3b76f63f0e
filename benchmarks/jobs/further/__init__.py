"""Further jobs of each family that `auto` is designed against."""
