"""Rerun the papers' simulation studies, and print published against measured values."""

from bench.command import MODELS, parser, run

STUDIES = [*MODELS, "comparison", "forecasts"]

options = parser(__doc__, STUDIES)
options.add_argument("--quick", action="store_true", help="run few replicates")
options.add_argument("--jobs", type=int, default=1, help="worker processes (default 1)")
arguments = options.parse_args()
if arguments.quick and arguments.write:
    options.error("the manual holds the full studies: --write does not go with --quick")
run(
    "studies",
    "validation/{name}.md",
    STUDIES,
    arguments,
    quick=arguments.quick,
    n_jobs=arguments.jobs,
)
