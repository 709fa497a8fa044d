"""The cloud services and the `bodyhub` command."""
