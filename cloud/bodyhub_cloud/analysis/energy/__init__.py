"""Intensity and energy, and the calibrations that they rest on."""
