"""Run the tutorials, and put what they print and draw into their pages: `make tutorials`, or name some pages."""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)


def redraw(page: Path) -> None:
    """Refill each `text` block that follows a `python` one, and copy the pictures to docs/figures."""
    namespace = {"__name__": "__main__"}

    def run(block: re.Match[str]) -> str:
        whole, code, shown = block.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, page.name, "exec"), namespace)
        return f"{whole}\n```text\n{printed.getvalue()}```\n" if shown else whole

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(BLOCK.sub(run, page.read_text(encoding="utf-8")), encoding="utf-8")
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / "figures")


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(DOCS.glob("tutorials/*.md")):
        redraw(Path(name).resolve())
