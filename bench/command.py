"""What the commands share: options, running each model's module, and the exit status."""

import argparse
import importlib
import sys
import traceback

from bench import harness, report

MODELS = ["autologistic", "hidden_markov", "lattice", "latent", "longitudinal"]


def parser(description, modules):
    def module(name):
        if name not in modules:
            raise argparse.ArgumentTypeError(f"choose from {', '.join(modules)}")
        return name

    options = argparse.ArgumentParser(description=description)
    options.add_argument("models", nargs="*", type=module, help=f"default: {' '.join(modules)}")
    options.add_argument("--write", action="store_true", help="put the tables into the manual")
    return options


def timing_options(options):
    """Add the options of the commands that time things, parse, and tell the harness."""
    options.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options.add_argument("--match", default="", help="only the rows whose name holds this text")
    options.add_argument("--no-peers", action="store_true", help="time netfield alone")
    options.add_argument("--against", metavar="COMMIT", help="time each row on this commit too")
    arguments = options.parse_args(namespace=harness.options)
    if arguments.write and (arguments.match or arguments.no_peers):
        options.error("--write needs every row and every peer")
    return arguments


def run(command, page, modules, arguments, **settings):
    """Print each module's tables. Exit with status 1 if a module or one of its checks fails."""
    failures = []
    for name in arguments.models or modules:
        print(f"\n### {name}\n", flush=True)
        tables, harness.options.module = [], f"bench.{command}.{name}"
        try:
            for table in importlib.import_module(harness.options.module).tables(**settings):
                if table is not None:  # a row that --match left out
                    tables.append(table)
                    print(f"done: {table.label()}", file=sys.stderr, flush=True)
        except Exception as error:
            traceback.print_exc()
            print(report.markdown(tables))
            failures.append(f"{name} stopped: {error!r}")
            continue
        print(f"{report.markdown(tables)}\n\n{source(command, name)}", flush=True)
        if arguments.write:
            text = f"{report.markdown(tables, targets=False)}\n\n{source(command, name)}"
            report.write_section(page.format(name=name), f"{command} {name}", text)
        failures += [f"{name}: {failure}" for table in tables for failure in table.failures]
    finish(failures)


def source(command, name):
    clock = "CPU time; " if harness.options.cpu_time else ""
    return f"From `python -m bench.{command} {name}`: {clock}{report.machine()}."


def finish(failures):
    sys.exit("\n".join(["", "Failed:", *failures]) if failures else 0)
