"""Setting a deployment up: its secrets, certificates and servers."""
