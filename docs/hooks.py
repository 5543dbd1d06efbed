"""MkDocs hooks that let the same Markdown serve both GitHub and the site."""

import logging
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parent.parent
# The pages outside docs/, and their names in the site.
ROOT_PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
}
# Equations as GitHub takes them. Code is matched too, so that a dollar sign in it is left alone.
MATH = re.compile(
    r"^(?:```math|\$\$)\n(?P<block>.*?)\n(?:```|\$\$)$"
    r"|^```.*?^```$|`[^`]*`"
    r"|\$(?P<inline>[^$\s][^$\n]*)\$",
    re.DOTALL | re.MULTILINE,
)
# An item of the API's list, with those nested in it.
API_ITEM = re.compile(r"^- `(\w+)`: .*(\n +.*)*", re.MULTILINE)
log = logging.getLogger("mkdocs.hooks")


def on_files(files, config):
    """Add the pages at the repository's root."""
    for source, name in ROOT_PAGES.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / source)))
    return files


def on_page_markdown(markdown, page, config, files):
    """Point links at the site's pages, turn equations into MathML, and fill the API's page.

    Browsers draw MathML themselves, so equations need no script and no network.
    """
    name = page.file.src_uri
    if name == "api.md":
        markdown = API_ITEM.sub(r"::: hesspetsc.\1", markdown)
    folder = posixpath.dirname(name)
    source_folder = "" if name in ROOT_PAGES.values() else posixpath.join("docs", folder)

    def link(match):
        target = posixpath.normpath(posixpath.join(source_folder, match[0]))
        if target not in ROOT_PAGES and not target.startswith("docs/"):
            log.warning(f"{name} links to {target}, which is not part of the site.")
        target = ROOT_PAGES.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(target, folder or ".")

    def equation(match):
        if not (display := match.lastgroup):
            return match[0]
        mathml = convert(match[display], display=display)
        if "\\" in mathml:
            log.warning(f"{name} has an equation with an unknown command: {match[display]}")
        if display == "block":
            return f'<div class="equation">{mathml}</div>'
        return f"<span>{mathml}</span>"

    return re.sub(r"(?<=\]\()[\w./-]+\.\w+(?=[#)])", link, MATH.sub(equation, markdown))
