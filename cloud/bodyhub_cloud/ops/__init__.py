"""Setting up a deployment, and looking after it."""
