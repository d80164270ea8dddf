"""Learn how things spread and interact on networks from repeated observations.

The names listed here, and those in ``kernels``, ``neighbors``, ``microbiome``, ``designs``,
``plots`` and ``sklearn``, are public. Every other module is private. Each loads on first use, but
``sklearn`` must be imported. The classes of results (fits, tests, studies and tables) are listed
for annotations; their constructors are not public.
"""

import lazy_loader

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
