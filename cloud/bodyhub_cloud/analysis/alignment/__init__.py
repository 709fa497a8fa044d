"""Brings the sensors that one person wore together onto one clock."""
