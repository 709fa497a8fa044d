"""Fits and scores the check of where a sensor is worn. See __main__.py."""
