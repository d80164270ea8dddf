"""The logistic lasso and the graphical lasso as scikit-learn estimators."""

import lazy_loader

from netfield.runtime.extras import optional

optional("sklearn", "sklearn")

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
