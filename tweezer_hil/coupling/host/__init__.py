"""Coupling through the host."""
