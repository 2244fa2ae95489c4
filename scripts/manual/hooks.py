"""What MkDocs adds to the plain pages: the README, examples, docstrings and code colours."""

import dataclasses
import inspect
import json
from pathlib import Path

from mkdocs.structure.files import File
from public_names import entries, sections
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).parents[2]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    colours = HtmlFormatter().get_token_style_defs(".highlight")
    files.append(File.generated(config, "highlighting.css", content="\n".join(colours)))
    for example in (ROOT / "examples").glob("*.py"):
        files.append(File.generated(config, f"examples/{example.name}", abs_src_path=str(example)))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "reference.md":
        return markdown.replace("](../examples/", "](examples/")
    return "".join(part + "".join(map(documented, entries(part))) for part in sections(markdown))


def documented(entry):
    """A class with its methods, or a function and then its result."""
    # Fields are described in their class's docstring.
    methods = [name for name in entry.members if name not in entry.fields]
    if inspect.isclass(entry.value):
        # Results and topologies are made by the library, so their constructors are not shown.
        has_constructor = not (entry.members and dataclasses.is_dataclass(entry.value))
        return directive(entry.value, entry.name, methods, has_constructor)
    text = directive(entry.value, entry.name)
    if entry.members:
        text += directive(entry.owner, entry.owner.__name__, methods)
    return text


def directive(value, heading, members=(), has_constructor=False):
    options = {
        "heading": heading,
        "toc_label": heading,
        "members": list(members),
        "inherited_members": list(members),
        "merge_init_into_class": has_constructor,
        "show_root_full_path": False,
    }
    return f"\n::: {value.__module__}.{value.__qualname__}\n    options: {json.dumps(options)}\n\n"
