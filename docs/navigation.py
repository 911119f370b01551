"""A MkDocs hook that makes the site follow the plain Markdown: its index, and a repository host's anchors."""

import re
from pathlib import Path


def on_config(config):
    """Each heading of index.md is a section, with the pages that it links to and then the rest of their folder."""
    docs = Path(config.docs_dir)
    config.nav = [{"Overview": "index.md"}]
    for section in (docs / "index.md").read_text(encoding="utf-8").split("\n## ")[1:]:
        listed = {page: title for title, page in re.findall(r"\[([^]]+)\]\(([\w/-]+\.md)\)", section)}
        folder = (docs / next(iter(listed))).parent
        pages = [path.relative_to(docs).as_posix() for path in sorted(folder.glob("*.md"))]
        entries = [{title: page} for page, title in listed.items()] + [page for page in pages if page not in listed]
        config.nav.append({section.partition("\n")[0]: entries})
    config.mdx_configs["toc"]["slugify"] = lambda text, dash: re.sub(r"[^\w -]", "", text.lower()).replace(" ", dash)
