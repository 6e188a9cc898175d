"""The examples in a release's manual, which every later version must run unchanged.

``python -m tests.released.manual CHECKOUT VERSION`` writes them to ``manuals/``. Do that once,
when the version is released, and never edit the result.
"""

import json
import re
import sys
from pathlib import Path

FOLDER = Path(__file__).with_name("manuals")
_BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```$", re.M | re.S)


def pages(root):
    return [root / "README.md", *sorted((root / "docs").glob("*.md"))]


def examples(root):
    """Give each page's ``blocks`` as ``[language, text]``, and the plug-in ``files`` they name."""
    found = {}
    for page in pages(root):
        if blocks := [list(block) for block in _BLOCK.findall(page.read_text())]:
            named = re.findall(r"docs/plugins/\w+\.py", str(blocks))
            files = {name: (root / name).read_text() for name in named}
            found[page.stem] = {"blocks": blocks, "files": files}
    return found


if __name__ == "__main__":
    checkout, version = sys.argv[1:]
    rows = [json.dumps({"page": page} | row) for page, row in examples(Path(checkout)).items()]
    (FOLDER / f"{version}.jsonl").write_text("\n".join(rows) + "\n")
