"""Build the API reference from the docstrings, with pdoc: ``python docs/reference.py FOLDER``."""

import inspect
import sys
import typing
from pathlib import Path

import msgspec
import pdoc.doc
import pdoc.render

import airmean

_OPENING = """\
Every public name of airmean: first the functions, then the classes.

The examples assume `import airmean` and `import numpy as np`, and write into the working folder.
"""


def build(folder: Path) -> Path:
    """Write one page with every public name, and give its path."""
    # pdoc reads what a module holds, and these names load only on first use.
    vars(airmean).update({name: getattr(airmean, name) for name in airmean.__all__})
    airmean.__all__.sort(key=lambda name: inspect.isclass(getattr(airmean, name)))
    module = pdoc.doc.Module(airmean)
    module.docstring, module.submodules = _OPENING, []
    for member in module.classes:
        if issubclass(member.obj, msgspec.Struct):
            _describe_fields(member)
    pdoc.render.configure(docformat="google", show_source=False, search=False)
    folder.mkdir(parents=True, exist_ok=True)
    page = folder / "index.html"
    page.write_text(pdoc.render.html_module(module, {"airmean": module}), encoding="utf-8")
    return page


def _describe_fields(struct: pdoc.doc.Class) -> None:
    """Show each field's plain type, with the description that msgspec keeps in its annotation."""
    plain_types = typing.get_type_hints(struct.obj)
    for field in msgspec.structs.fields(struct.obj):
        notes = getattr(field.type, "__metadata__", ())
        sentences = [note.description for note in notes if note.description]
        if field.default not in (msgspec.NODEFAULT, None, ()):
            sentences.append(f"Default: `{field.default!r}`.")
        member = struct.members[field.name]
        member.annotation, member.docstring = plain_types[field.name], " ".join(sentences)


if __name__ == "__main__":
    print(f"Wrote {build(Path(sys.argv[1]))}")
