"""From nadir spectra to ozone, one ground pixel after another."""
