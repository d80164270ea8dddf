"""Measure how time and peak memory grow with the size of the data."""

from bench.command import MODELS, parser, run, timing_options

run("scale", "performance.md", MODELS, timing_options(parser(__doc__, MODELS)))
