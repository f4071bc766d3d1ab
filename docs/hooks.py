"""For MkDocs. The pages are written to be read in the repository, and these hooks make a site of them."""

import logging
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
log = logging.getLogger("mkdocs.hooks")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The README is the first page."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    from_docs = re.sub(r"\]\((?!\w+:|#)", "](../", readme).replace("](../docs/", "](")
    files.append(File.generated(config, "index.md", content=from_docs))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """The site holds only docs/, so a link to another file of the repository becomes its path."""

    def as_path(link: re.Match[str]) -> str:
        if not (ROOT / link["path"]).exists():
            log.warning("%s links to %s, which does not exist", page.file.src_uri, link["path"])
        return f"`{link['path']}`" if link["text"] in link["path"] else f"{link['text']} (`{link['path']}`)"

    return re.sub(r"\[(?P<text>[^][]+)\]\(\.\./(?P<path>[^)#]+)[^)]*\)", as_path, markdown)
