"""A Griffe extension that makes the docstrings read in Markdown as they do in the source."""

import re

import griffe


class AsMarkdown(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")  # marks doctests
            obj.docstring.value = re.sub(r"\b([VQg])\*", r"\1∗", text)  # two would make italics
