"""Structural sparse recovery (SSR): sparse columns whose supports drift from one to the next."""
