"""What SUMT, PowellMultiplier and KowalikOsborneRyan share."""
