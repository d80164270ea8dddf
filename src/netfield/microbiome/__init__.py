"""From sequencing counts to log-ratios, and from a network to its test against a phylogeny."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
