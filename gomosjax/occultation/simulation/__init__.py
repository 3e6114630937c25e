"""A simulator of GOMOS."""
