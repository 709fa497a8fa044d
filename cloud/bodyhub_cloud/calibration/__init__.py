"""Fits energy equations and cut-points to a clinic's own calorimetry. See docs/calibrate.md."""
