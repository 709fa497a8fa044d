"""Fits energy equations and cut-points to a clinic's calorimetry. See docs/clinicians/energy.md."""
