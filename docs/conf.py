"""Sphinx's settings for `make docs`. The pages are plain Markdown, so what only the site needs is added here."""

import ast
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

from sphinx.ext.napoleon.docstring import GoogleDocstring

import aoi_env

project, release, html_title = "aoi-env", aoi_env.__version__, "aoi-env"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"  # Docstrings put names in single backticks.
autodoc_typehints = "none"  # The docstrings tell the types in words, and the annotations name internal classes.
napoleon_use_ivar = True

_ROOT = Path(__file__).parents[1]


def _front_page() -> str:
    """The README. Each table under its heading Manual becomes a section of the sidebar."""
    text = (_ROOT / "README.md").read_text("utf-8").replace("](docs/", "](").replace("](CITATION", "](../CITATION")
    for caption, rows in re.findall(r"^\| (\w+) \| \|\n(.*?)(?:\n\n|\Z)", text.partition("## Manual")[2], re.M | re.S):
        pages = (f"{title} <{page}>" for title, page in re.findall(r"^\| \[(.*?)\]\((.*?)\.md\)", rows, re.M))
        text += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```\n"])
    return text


def _jax_entry() -> str:
    """It is read from the source, since JAX need not be installed."""
    module = ast.parse((_ROOT / "aoi_env" / "jax_env" / "env.py").read_text("utf-8"))
    (make,) = (node for node in module.body if isinstance(node, ast.FunctionDef) and node.name == "make")
    text = textwrap.indent(str(GoogleDocstring(ast.get_docstring(make) or "")), "   ")
    return f".. py:function:: aoi_env.jax_env.make({ast.unparse(make.args)})\n\n{text}"


def _api_entries() -> str:
    """Every public name of the package, and the JAX env's."""
    entries = []
    for name in dir(aoi_env):
        value = getattr(aoi_env, name)
        if name not in aoi_env.__all__ and not (inspect.isclass(value) and value.__module__.startswith("agents.")):
            continue
        if inspect.isclass(value):
            members = ":inherited-members: Env, VectorEnv, VecEnv, BaseModel, BaseCallback, BaseBuffer, tuple, int"
            entries.append(f".. autoclass:: aoi_env.{name}\n   :members:\n   {members}, BaseException, StatePolicy")
        elif callable(value):
            entries.append(f".. autofunction:: aoi_env.{name}")
        else:
            entries.append(f".. py:data:: aoi_env.{name}\n\n   The names {', '.join(f'`{each}`' for each in value)}.")
    return "\n\n".join(["\n```{eval-rst}", *entries, _jax_entry(), "```\n"])


def _complete(app: Any, page: str, source: list[str]) -> None:
    text = _front_page() if page == "index" else source[0] + (_api_entries() if page == "api" else "")
    source[0] = text.replace("](../README.md", "](index.md")


def _is_left_out(app: Any, kind: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """A class's docstring describes its attributes. Of its methods, those that say "Internal" are not public."""
    is_method = inspect.isroutine(member) or isinstance(member, property)
    return skip or not is_method or (member.__doc__ or "Internal").startswith("Internal")


def setup(app: Any) -> None:
    app.connect("source-read", _complete)
    app.connect("autodoc-skip-member", _is_left_out)
