"""Gateways and their sensors: who may connect, and how they fare. Nothing here knows a patient."""
