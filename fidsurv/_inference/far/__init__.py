"""Tails beyond the reach of the draws, from the profile likelihood."""
