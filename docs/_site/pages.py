"""Turn pages that were written to be read in the repository into pages of the site."""

import os
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1]
ROOT, GENERATED = DOCS.parent, DOCS / "generated"
TOP_PAGES = ("README.md", "CONTRIBUTING.md")
LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+")  # the path of a relative link
LISTED = re.compile(r"^\| \[([^]]+)\]\(([^)]+)\.(?:md|rst)\)", re.M)  # a table row's first cell


def write_if_changed(path, text):
    """Sphinx rebuilds every page whose file was touched."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists() or path.read_text("utf-8") != text:
        path.write_text(text, "utf-8")


def in_site(path):
    """The page that stands for a file of the repository. Other files become downloads."""
    if path.parent == ROOT and path.name in TOP_PAGES:
        return GENERATED / path.name
    if path in (ROOT / "tutorials", ROOT / "tutorials/README.rst"):
        return GENERATED / "tutorials/index.rst"
    if path.parent == ROOT / "tutorials" and path.name[0].isdigit():
        return GENERATED / "tutorials" / f"{path.stem}.rst"
    return path


def relink(text, written_in, shown_in):
    def moved(link):
        target = in_site((written_in / link[0]).resolve())
        return Path(os.path.relpath(target, shown_in)).as_posix()

    return LINK.sub(moved, text)


def navigation(index):
    """The front page's tables are the site's contents: a heading, then a page in each row."""
    trees = []
    for section in index.split("\n## ")[1:]:
        entries = [f"{title} <{page}>" for title, page in LISTED.findall(section)]
        if "Python <python>" in entries:
            entries.insert(entries.index("Python <python>") + 1, "generated/api/index")
        if entries:
            options = [":hidden:", f":caption: {section.splitlines()[0]}", ""]
            trees.append("\n".join(["```{toctree}", *options, *entries, "```"]))
    return "\n\n".join(trees)


def copy_top_pages(app):
    for name in TOP_PAGES:
        text = (ROOT / name).read_text("utf-8")
        write_if_changed(GENERATED / name, relink(text, ROOT, GENERATED))


def adapt(app, docname, source):
    if (DOCS / f"{docname}.md").exists() and "/" not in docname:
        source[0] = relink(source[0], DOCS, DOCS)
    if docname == "index":
        title, rest = source[0].split("\n", 1)
        source[0] = f"{title}\n\n{navigation(rest)}\n{rest}"


def setup(app):
    app.connect("builder-inited", copy_top_pages)
    app.connect("source-read", adapt)
    return {"parallel_read_safe": True}
