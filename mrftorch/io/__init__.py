"""Users' files in, maps out. Readers return tensors in seconds, radians and the layouts of the package."""

import lazy_loader

# The names in __init__.pyi load on first use, since each format's library takes a noticeable time to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
