"""The routes under /api/v1. Pages make every change through them."""
