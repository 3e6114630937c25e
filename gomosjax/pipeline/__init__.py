"""From labelled measurements to labelled profiles."""
