"""A Griffe extension that makes the docstrings' examples and literal blocks valid Markdown."""

import re

import griffe

# A paragraph that starts with a prompt. Markdown would show it as a quotation in a quotation.
DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
LITERAL_MARK = re.compile(r"::$", re.MULTILINE)


class AsMarkdown(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            text = DOCTEST.sub("```pycon\n\\g<0>\n```", obj.docstring.value)
            obj.docstring.value = LITERAL_MARK.sub(":", text)
