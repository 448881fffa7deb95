"""Sensitivity, calibration, clearing, settlement and the paper's tables."""
