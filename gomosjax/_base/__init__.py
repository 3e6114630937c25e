"""Errors, settings and small tools that know no science."""
