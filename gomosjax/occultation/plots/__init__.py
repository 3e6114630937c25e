"""Figures of occultations."""
