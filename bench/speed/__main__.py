"""Time netfield beside its peers."""

from bench.command import MODELS, parser, run, timing_options

arguments = timing_options(
    parser(
        __doc__,
        modules := [
            "whole_replicates",
            *MODELS,
            "exact_likelihood",
            "real_sizes",
            "reading",
            "replicate",
            "install",
        ],
    )
)
run("speed", "performance.md", modules, arguments)
