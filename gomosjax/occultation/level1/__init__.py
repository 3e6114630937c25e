"""From Level 1b transmissions to the checked arrays of a retrieval."""
