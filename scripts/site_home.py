"""A MkDocs hook that makes the README the site's home page, and adds the changelog."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
PAGES = {"README.md": "index.md", "CHANGELOG.md": "CHANGELOG.md"}


def on_files(files, config):
    for source, name in PAGES.items():
        page = re.sub(r'(?<=[("])docs/', "", (ROOT / source).read_text("utf-8"))
        files.append(File.generated(config, name, content=page))
    return files
