"""Check the README's figures against the manual's tables, or with --write renew them."""

import argparse
import re
import sys

from bench import report

# What the README calls a row, the rows of docs/performance.md that it covers, and the peer.
SPEED = [
    ("Logistic lasso path: sparse, 46,000 x 480", r"lasso_path`.* sparse", "glmnet"),
    ("Logistic lasso path: dense, tall or wide", r"\.lasso_path`.* dense", "adelie or glmnet"),
    ("Autologistic network: whole fit with cross-validation", r"^Autol.*glmnet", "`cv.glmnet`"),
    ("Hidden Markov network: whole fit by stochastic EM", r"stochastic EM", "one `cv.glmnet`"),
    ("Hidden Markov network in continuous time, three sites", r"continuous.* 3 sites", "msm"),
    ("Graphical lasso path, 10 to 1,000 variables", r"glasso_path", "huge or glasso"),
    ("Gibbs sampling, from 5 x 5 to 200 x 200 sites", r"kernels\.gibbs", "a Numba loop"),
    ("Latent network: the paper's EM", r'^Latent.*method="paper"', "the same in NumPy"),
]
# A model, its page and design, and its cells: a table's title, the rows, and the columns.
COVERAGE = [
    (
        "Autologistic network",
        "autologistic",
        "The paper's, and one with unequal baselines; 30 to 500 subjects",
        [("Coverage of 95%", "", r"^(Intercept|baseline|eta\d)$")],
    ),
    (
        "Hidden Markov network",
        "hidden_markov",
        "Our own, as the paper has none; 300 to 926 subjects, on a grid or not, frailty or not",
        [("Estimates and 95%", "^(?!.*(ignored|late|paper))", "Coverage")],
    ),
    (
        "Lattice",
        "lattice",
        "The paper's; 400 sites and 16 maps",
        [("Table [12]:", "", "Default: coverage")],
    ),
    (
        "Latent network",
        "latent",
        "The paper's; 2,000 nodes",
        [("Bias, MSE", "", "Coverage, default")],
    ),
    (
        "Longitudinal",
        "longitudinal",
        "The paper's; 10 subjects and 80 variables; rates and edges",
        [
            ("Edges at a false", "^The paper's$", "^Coverage"),
            ("The default's rates", "", "Coverage"),
        ],
    ),
]


def figures(page, title, rows, columns):
    """Return the first number of each cell that three patterns pick out of a page's tables."""
    text, found = (report.ROOT / "docs" / page).read_text(encoding="utf-8"), []
    for table in re.findall(rf"^\*\*{title}.*\n\n((?:\|.*\n)+)", text, re.MULTILINE):
        header, _, *lines = (line[2:-2].split(" | ") for line in table.splitlines())
        for line in lines:
            cells = [
                cell for name, cell in zip(header, line, strict=True) if re.search(columns, name)
            ]
            if re.search(rows, line[0]):
                found += [re.search(r"\d[\d,.]*", cell)[0] for cell in cells if cell.strip()]
    if not found:
        sys.exit(f"docs/{page} has no cell for {title!r}, {rows!r} and {columns!r}.")
    return [float(number.replace(",", "")) for number in found]


def span(values, unit):
    ends = (f"{value:.1f}" if value < 3 else f"{value:.0f}" for value in (min(values), max(values)))
    return "-".join(dict.fromkeys(ends)) + unit


def sections():
    speed = [
        (work, span(figures("performance.md", "Beside the peers", rows, "Ratio"), "x"), peer)
        for work, rows, peer in SPEED
    ]
    coverage = []
    for model, page, design, parts in COVERAGE:
        shares = [
            100 * share for part in parts for share in figures(f"validation/{page}.md", *part)
        ]
        coverage.append((model, design, span(shares, "%")))
    yield "speed", report.grid(["Work", "Faster by", "Than"], speed)
    yield "coverage", report.grid(["Model", "Design", "Coverage"], coverage)


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--write", action="store_true")
    writing = options.parse_args().write
    for name, table in sections():
        if writing:
            report.write_section("../README.md", name, table)
        elif f"\n\n{table}\n\n" not in (report.ROOT / "README.md").read_text(encoding="utf-8"):
            sys.exit(f"The README's table of {name} should be this; add --write.\n\n{table}")


if __name__ == "__main__":
    main()
