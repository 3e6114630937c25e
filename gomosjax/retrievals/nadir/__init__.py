"""The nadir ozone algorithms."""
