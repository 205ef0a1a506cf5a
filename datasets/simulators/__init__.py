"""Seeded scenes that come with their truth."""
