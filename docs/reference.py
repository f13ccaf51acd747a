"""A MkDocs hook that fills reference.md with every name in a package's `__all__`."""

import importlib
import re

_MARKER = re.compile(r"<!-- public names of ([\w.]+) -->")


def on_page_markdown(markdown: str, **context: object) -> str:
    return _MARKER.sub(lambda marker: _entries(marker[1]), markdown)


def _entries(package_name: str) -> str:
    """mkdocstrings reads source, where it cannot follow a name that is imported on first use."""
    package, entries = importlib.import_module(package_name), []
    for name in sorted(package.__all__, key=str.casefold):
        found = getattr(package, name)
        entries.append(f"::: {found.__module__}.{found.__qualname__}")
    return "\n\n".join(entries)
