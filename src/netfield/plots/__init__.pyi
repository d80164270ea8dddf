from .network import heat_map as heat_map
from .network import network_drawing as network_drawing
from .network import penalty_path as penalty_path
from .network import progression_path as progression_path
from .null import null_distribution as null_distribution
from .states import decoded_states as decoded_states
from .study import study_coverage as study_coverage
from .study import study_estimates as study_estimates
