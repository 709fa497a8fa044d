"""Alerts for operators and for care teams: the rules, their life cycle and their delivery."""
