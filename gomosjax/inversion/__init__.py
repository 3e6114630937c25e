"""Solvers, covariances and regularisation. Nothing here knows any physics."""
