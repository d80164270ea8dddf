"""Draws the manual's pictures again, by running the examples that save them.

python -m bench.pictures              # all of them
python -m bench.pictures tutorial     # those of one page
"""

import argparse
import contextlib
import re
import shutil
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE_OR_PICTURE = re.compile(r"^```python\n(.*?)^```|^!\[[^]]*\]\((.*?)\)", re.M | re.S)


def redraw(page):
    """A picture on a page is the file that the examples above it saved last."""
    scope, waiting = {"__name__": "__main__"}, ""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code, picture in EXAMPLE_OR_PICTURE.findall(page.read_text(encoding="utf-8")):
            waiting += code
            if picture:
                exec(compile(waiting, page.name, "exec"), scope)
                shutil.copy(re.findall(r'savefig\("(.*?)"', waiting)[-1], page.parent / picture)
                print(f"Drew {picture}")
                waiting = ""


if __name__ == "__main__":
    pages = {page.stem: page for page in PAGES}
    options = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    options.add_argument("pages", nargs="*", help="such as README or lattice; by default all")
    for name in options.parse_args().pages or pages:
        if name not in pages:
            options.error(f"choose from {', '.join(pages)}")
        redraw(pages[name])
