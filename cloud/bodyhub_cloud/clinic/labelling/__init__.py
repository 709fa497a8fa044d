"""A clinic's own labels: the consent, the labels, and the keeping of their samples."""
