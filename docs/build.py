"""Build the manual with Zensical, strictly: `python docs/build.py [FOLDER]`, by default into site/.

The pages are written to be read in the repository, so it is a copy of them, made fit for a site, that is built.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SETTINGS = "mkdocs.yml"
_OUT_OF_DOCS = re.compile(r"\[(?P<text>[^][]+)\]\(\.\./(?P<path>[^)#]+)[^)]*\)")


def moved_into_docs(name: str) -> str:
    """The text of a file at the repository's root, with its links made relative to docs/."""
    text = (ROOT / name).read_text(encoding="utf-8")
    return re.sub(r"\]\((?!\w+:|#)", "](../", text).replace("](../docs/", "](")


def pages() -> dict[str, str]:
    """By file name. The README is the first page, and the changelog is a page too."""
    texts = {"index.md": moved_into_docs("README.md"), "changelog.md": moved_into_docs("CHANGELOG.md")}
    texts |= {path.name: path.read_text(encoding="utf-8") for path in ROOT.glob("docs/*.md")}
    return {name: text.replace("](../CHANGELOG.md", "](changelog.md") for name, text in texts.items()}


def faults(texts: dict[str, str], settings: str) -> list[str]:
    """Those that Zensical would not see."""
    listed = re.findall(r"[\w-]+\.md", settings)
    return [f"{name} is not in the nav of {SETTINGS}" for name in texts if name not in listed] + [
        f"{name} links to {link['path']}, which does not exist"
        for name, text in texts.items()
        for link in _OUT_OF_DOCS.finditer(text)
        if not (ROOT / link["path"]).exists()
    ]


def as_path(link: re.Match[str]) -> str:
    """The site holds only docs/, so a link to another file of the repository becomes its path."""
    return f"`{link['path']}`" if link["text"] in link["path"] else f"{link['text']} (`{link['path']}`)"


def build(site: Path) -> None:
    texts, settings = pages(), (ROOT / SETTINGS).read_text(encoding="utf-8")
    if found := faults(texts, settings):
        sys.exit("\n".join(found))
    with tempfile.TemporaryDirectory() as folder:
        copy, unwanted = Path(folder), shutil.ignore_patterns("__pycache__")
        for package in (ROOT / "hivjax", ROOT / "inference" / "imisjax"):  # for their docstrings
            shutil.copytree(package, copy / package.name, ignore=unwanted)
        shutil.copytree(ROOT / "docs", copy / "docs", ignore=shutil.ignore_patterns("__pycache__", "*.py"))
        shutil.copy(ROOT / SETTINGS, copy)
        for name, text in texts.items():
            (copy / "docs" / name).write_text(_OUT_OF_DOCS.sub(as_path, text), encoding="utf-8")
        if status := subprocess.call([sys.executable, "-m", "zensical", "build", "--strict"], cwd=copy):
            sys.exit(status)
        shutil.copytree(copy / "site", site, dirs_exist_ok=True)
    print(f"Open {site / 'index.html'}")


if __name__ == "__main__":
    build(Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "site")
