"""Probes, potentials and the forecast."""
