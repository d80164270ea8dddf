from .block_model import block_model as block_model
from .cpu import instruction_set as instruction_set
from .enumeration import enumerate_states as enumerate_states
from .graphical_lasso import GlassoResult as GlassoResult
from .graphical_lasso import glasso as glasso
from .graphical_lasso import glasso_path as glasso_path
from .lasso import lasso_path as lasso_path
from .stacking import stack_design as stack_design
