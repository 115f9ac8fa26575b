"""Magnetic Resonance Fingerprinting in PyTorch."""
