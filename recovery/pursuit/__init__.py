"""Solvers that join any operator with any model."""
