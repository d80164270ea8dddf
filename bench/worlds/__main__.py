"""Count false findings in simulated worlds, before and after following the advice."""

import importlib
import sys

from bench import command, report
from bench.worlds import results, runner

FAMILIES = ["panels", "series", "maps", "graphs"]
PAGE = "validation/worlds.md"

options = command.parser(__doc__, FAMILIES)
options.add_argument("--replicates", type=int, help="of each world (default 100 or 200)")
options.add_argument(
    "--match", default="", help="only the worlds whose name holds this; $ ends a name"
)
options.add_argument("--jobs", type=int, default=1, help="worker processes (default 1)")
arguments = options.parse_args()
if arguments.replicates is not None and arguments.replicates < 1:
    options.error("--replicates must be at least 1")


def publish(name, worlds, row):
    """Put one row into the manual and keep the others, so that a run that stops loses little."""
    section = f"worlds {name}"
    rows = results.published(report.read_section(PAGE, section)) | {row["World"]: row}
    text = report.markdown(results.tables(worlds, rows))
    report.write_section(PAGE, section, f"{text}\n\n{command.source('worlds', name)}")


failures, matched = [], False
for name in arguments.models or FAMILIES:
    worlds = importlib.import_module(f"bench.worlds.{name}").WORLDS
    chosen = [world for world in worlds if arguments.match.lower() in f"{world.name.lower()}$"]
    rows = {}
    for world in chosen:
        outcomes = runner.study(world, arguments.replicates or world.replicates, arguments.jobs)
        rows[world.name] = row = results.row(world, outcomes)
        failures += [f"{name}: {miss}" for miss in results.misses(row)]
        print(f"done: {'; '.join(row.values())}", file=sys.stderr, flush=True)
        if arguments.write:
            publish(name, worlds, row)
    if chosen:
        matched = True
        text = report.markdown(results.tables(chosen, rows))
        print(f"\n### {name}\n\n{text}\n\n{command.source('worlds', name)}", flush=True)
if not matched:
    options.error(f"no world's name holds {arguments.match!r}")
command.finish(failures)
