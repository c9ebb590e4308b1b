"""MkDocs hooks. Equations become MathML during the build, so the site needs no outside script."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)
_LINK = re.compile(r"(?<!!)\[([^\]]+)\]\((\.\./[^)#]+)[^)]*\)")


def on_page_markdown(markdown: str, page: Any, config: Any, **_: Any) -> str:
    """Turn links to the project's other files, which the site does not hold, into their text."""

    def within_site(link: re.Match[str]) -> str:
        target = (Path(page.file.abs_src_path).parent / link[2]).resolve()
        is_outside = target.exists() and not target.is_relative_to(Path(config.docs_dir).resolve())
        return link[1] if is_outside else link[0]

    return _LINK.sub(within_site, markdown)


def on_page_content(content: str, **_: Any) -> str:
    def mathml(equation: re.Match[str]) -> str:
        latex = html.unescape(equation[2])
        if equation[1] == "span":
            return convert(latex)
        return f'<div style="overflow: auto hidden; padding: 0.3em 0">{convert(latex, display="block")}</div>'

    return _EQUATION.sub(mathml, content)
