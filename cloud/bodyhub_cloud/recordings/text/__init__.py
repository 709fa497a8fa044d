"""Recordings that are tables of text, whatever wrote them."""
