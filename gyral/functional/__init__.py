"""Numerics for BOLD series. Unless a function says otherwise, a series is (places, time)."""
