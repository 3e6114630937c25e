"""Simulated measurements with a known truth."""
