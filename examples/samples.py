"""Print the Python samples of a Markdown page as one script: `python samples.py PAGE.md`."""

import re
import sys
from pathlib import Path


def script(page: Path) -> str:
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


if __name__ == "__main__":
    print(script(Path(sys.argv[1])))
