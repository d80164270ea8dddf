from .graphical import GraphicalLasso as GraphicalLasso
from .graphical import GraphicalLassoCV as GraphicalLassoCV
from .logistic import LogisticLasso as LogisticLasso
from .logistic import LogisticLassoCV as LogisticLassoCV
