"""Figures of profiles, kernels and spectra."""
