"""Magnetic Resonance Fingerprinting in PyTorch."""

import lazy_loader

# The names in __init__.pyi load on first use, so that the command's help and errors do not wait for torch.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("calibrate", "io", "nn", "operators", "phantoms")]
