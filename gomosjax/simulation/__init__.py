"""Simulated GOMOS measurements, made with the forward model."""
