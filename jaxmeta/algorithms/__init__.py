"""One algorithm a file, and one family a folder."""

import lazy_loader

# To import them all would take as long as to compile a small run.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
