"""The site, which `make docs` builds.

The pages are plain Markdown, so that they also read well on GitHub. What only Sphinx understands is
added here: the contents follow the links in index.md, and the reference the headings in api.md.
"""

import logging
import re
from collections.abc import Callable
from importlib import import_module
from importlib.metadata import version as installed_version
from inspect import ismodule

from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.logging import getLogger

# Or the theme's highlighter does so, at the level INFO, and every import is reported.
logging.basicConfig()

project = html_title = "bayes-ssm"
release = installed_version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 3
smartquotes = False  # formulas are written as text
default_role = "code"

add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False

# PyMC's side of a distribution or a step.
PLUMBING = "rv_op, rv_type, name, default_tune_steps, stats_dtypes_shapes"


def public_names(module: str) -> dict[str, Callable[..., object]]:
    """Return what a module exports, without its submodules."""
    found = import_module(module)
    members = {name: getattr(found, name) for name in found.__all__}
    return {name: member for name, member in members.items() if callable(member)}


def contents(page: str) -> str:
    """Add a table of contents for each section of the index."""
    for caption, section in re.findall(r"^## (.+)\n((?:(?!## ).*\n)*)", page, re.MULTILINE):
        entries = re.findall(r"^\| \[(.+?)\]\((.+?)\.md\)", section, re.MULTILINE)
        lines = "".join(f"{title} <{name}>\n" for title, name in entries)
        page += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{lines}```\n"
    return page


def reference(section: re.Match[str]) -> str:
    """Add the docstrings of a module's public names to its section."""
    lines = [f".. module:: {section[1]}"]
    for name, member in public_names(section[1]).items():
        if not isinstance(member, type):
            lines.append(f".. autofunction:: {name}")
            continue
        options = [":members:", f":exclude-members: {PLUMBING}"]
        if all(base.__module__.startswith("bayes_ssm") for base in member.__bases__):
            options.append(":inherited-members:")
        lines.append("\n   ".join([f".. autoclass:: {name}", *options]))
    return section[0] + "\n```{eval-rst}\n" + "\n\n".join(lines) + "\n```\n\n"


def expand(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "index":
        source[0] = contents(source[0])
    elif name == "api":
        section = r"^## `([\w.]+)`\n(?:(?!## ).*\n)*"
        source[0] = re.sub(section, reference, source[0], flags=re.MULTILINE)


def check_reference(app: Sphinx, env: BuildEnvironment) -> None:
    """Warn of a public name that the reference lacks, or that has no docstring."""
    package = import_module("bayes_ssm")
    members = [package, import_module("bayes_ssm.models.building")]
    members += [getattr(package, name) for name in package.__all__]
    for module in (member.__name__ for member in members if ismodule(member)):
        for name, member in public_names(module).items():
            if f"{module}.{name}" not in env.domains["py"].objects or not member.__doc__:
                getLogger(__name__).warning("%s.%s is not documented", module, name)


def setup(app: Sphinx) -> None:
    app.connect("source-read", expand)
    app.connect("env-check-consistency", check_reference)
