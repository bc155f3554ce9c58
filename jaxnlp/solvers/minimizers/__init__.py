"""Minimisers under bounds, for use alone or as `inner=`."""
