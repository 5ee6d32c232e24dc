"""A MkDocs hook that makes the README the site's home page."""

import re
from pathlib import Path

from mkdocs.structure.files import File

README = Path(__file__).parent.parent / "README.md"


def on_files(files, config):
    page = re.sub(r'(?<=[("])docs/', "", README.read_text("utf-8"))
    files.append(File.generated(config, "index.md", content=page))
    return files
