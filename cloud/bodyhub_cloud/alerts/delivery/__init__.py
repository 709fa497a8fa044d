"""Notifications: what they say, where they wait, and how they go out."""
