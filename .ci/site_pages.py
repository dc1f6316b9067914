"""MkDocs hooks, which add to the pages in ``docs/`` what a site needs.

* The API reference has a page for each group of the names in ``jaxchebtuck.__all__``, and
  the names in its overview link to them.
* A file outside ``docs/`` that a page links to, such as a notebook, is copied to ``project/``. So
  one link serves both the repository and the site. A link to a folder becomes plain text.
* A page that ``nav`` does not list is put in a section of its own.
"""

import dataclasses
import inspect
import json
import operator
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import jaxchebtuck

ROOT = Path(__file__).resolve().parent.parent
OUTSIDE = "project/"
REFERENCE_SECTION = "API reference"
OVERVIEW = "api.md"

#: The page of the names that each folder or module defines. One that is not here gets its own.
REFERENCE_PAGES = {
    "particles": "Sums over charges",
    "lattice": "Sums over charges",
    "solvent": "Molecules in water",
    "kernels": "Kernels",
    "function": "Functions",
    "chebyshev": "Functions",
    "construct": "Constructors",
    "operators": "Operators",
    "io": "Files and ASE",
    "calculator": "Files and ASE",
    "plot": "Pictures",
    "units": "Units",
    "tensor": "Tensors",
    "rs": "The grid format",
    "_base": "Limits and warnings",
}

# The target of a link to a local file, up to any anchor.
LINK = re.compile(r"(?<=\]\()(?!\w+:|#)[^)#\s]+")
WHOLE_LINK = re.compile(r"\[(?P<text>[^\[\]]*)\]\((?P<target>\.\./[^)#\s]+)\)")
FIRST_COLUMN = re.compile(r"^\| `[^|\n\[]*", re.MULTILINE)
NAME_IN_CODE = re.compile(r"`(?P<name>[\w.]*)[^`]*`")
CODE = re.compile(r"(```.*?```|`[^`\n]*`)", re.DOTALL)


def folder_of(name: str) -> str:
    """Return the package's folder or module that defines a public name."""
    member = getattr(jaxchebtuck, name)
    return name if inspect.ismodule(member) else member.__module__.split(".")[1]


def public_names() -> list[str]:
    """Return the public names and those of the public modules, in the order of the reference."""
    folders = [*REFERENCE_PAGES, *map(folder_of, jaxchebtuck.__all__)]
    # A function, such as plan, comes before the class that it returns.
    names = sorted(jaxchebtuck.__all__, key=lambda name: (name.lower(), name.swapcase()))
    names.sort(key=lambda name: folders.index(folder_of(name)))
    for name in list(names):
        if inspect.ismodule(member := getattr(jaxchebtuck, name)):
            names += [f"{name}.{each}" for each in member.__all__ if each not in names]
    return names


def directive(name: str) -> str:
    """Return the Markdown for which mkdocstrings puts in a name's docstring."""
    member = operator.attrgetter(name)(jaxchebtuck)
    options = {}
    if inspect.ismodule(member):
        options = dict.fromkeys(["members", "show_root_heading", "show_root_toc_entry"], False)
    elif dataclasses.is_dataclass(member):
        # One with private fields is made by a function, and its constructor is not public.
        parameters = inspect.signature(member).parameters
        options = {"merge_init_into_class": not any(each.startswith("_") for each in parameters)}
    return f"::: jaxchebtuck.{name}\n    options: {json.dumps(options)}"


def reference_pages() -> dict[str, list[str]]:
    """Return the directives of each page of the reference, by its title."""
    pages: dict[str, list[str]] = {}
    for name in public_names():
        folder = folder_of(name.partition(".")[0])
        directives = pages.setdefault(REFERENCE_PAGES.get(folder, folder.capitalize()), [])
        is_introduction = name == folder and inspect.ismodule(getattr(jaxchebtuck, name))
        directives.insert(0 if is_introduction else len(directives), directive(name))
    return pages


def reference_uri(title: str) -> str:
    return f"reference/{title.lower().replace(' ', '-')}.md"


def in_repository(uri: str) -> str:
    """Return the path from the repository's root of a file of the site."""
    return uri.removeprefix(OUTSIDE) if uri.startswith(OUTSIDE) else f"docs/{uri}"


def in_site(link: str, page_uri: str) -> str:
    """Return where the site has the file that a page links to."""
    path = posixpath.normpath(posixpath.join(posixpath.dirname(in_repository(page_uri)), link))
    return path.removeprefix("docs/") if path.startswith("docs/") else OUTSIDE + path


def listed(nav: object) -> Iterator[str]:
    """Yield the pages of ``nav``, or of a part of it."""
    if isinstance(nav, str):
        yield nav
    elif isinstance(nav, list | dict):
        for part in nav.values() if isinstance(nav, dict) else nav:
            yield from listed(part)


def add_outside_file(uri: str, files: Files, config: MkDocsConfig) -> None:
    """Add a file from outside ``docs/``. One that is missing is left for MkDocs to report."""
    source = ROOT / in_repository(uri)
    if uri.startswith(OUTSIDE) and uri not in files.src_uris and source.is_file():
        file = File.generated(config, uri, abs_src_path=str(source))
        files.append(file)
        if file.is_documentation_page():
            add_linked_files(file, files, config)


def add_linked_files(page: File, files: Files, config: MkDocsConfig) -> None:
    for link in LINK.findall(page.content_string):
        add_outside_file(in_site(link, page.src_uri), files, config)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    nav = config.nav or []
    unlisted = sorted({page.src_uri for page in files.documentation_pages()} - set(listed(nav)))
    place = next(index for index, entry in enumerate(nav) if REFERENCE_SECTION in entry)
    for page in files.documentation_pages():
        add_linked_files(page, files, config)
    for uri in listed(nav):
        add_outside_file(uri, files, config)
    for title, directives in reference_pages().items():
        uri = reference_uri(title)
        files.append(File.generated(config, uri, content="\n\n".join([f"# {title}", *directives])))
        nav[place][REFERENCE_SECTION].append(uri)
    if unlisted:
        nav.insert(place, {"More": unlisted})
    return files


def with_links_to_reference(markdown: str) -> str:
    """Link the public names in the first column of each table to their docstrings."""
    names = public_names()

    def linked(code: re.Match[str]) -> str:
        return f"[{code[0]}][jaxchebtuck.{code['name']}]" if code["name"] in names else code[0]

    return FIRST_COLUMN.sub(lambda column: NAME_IN_CODE.sub(linked, column[0]), markdown)


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Lead each link to where its file is in the site."""
    uri = page.file.src_uri

    def moved(link: re.Match[str]) -> str:
        return posixpath.relpath(in_site(link[0], uri), posixpath.dirname(uri) or ".")

    def plain_if_folder(link: re.Match[str]) -> str:
        is_folder = (ROOT / in_repository(in_site(link["target"], uri))).is_dir()
        return link["text"] if is_folder else link[0]

    markdown = WHOLE_LINK.sub(plain_if_folder, markdown)
    # The pieces are text and code in turn.
    pieces = CODE.split(markdown)
    pieces[::2] = [LINK.sub(moved, text) for text in pieces[::2]]
    markdown = "".join(pieces)
    return with_links_to_reference(markdown) if uri == OVERVIEW else markdown
