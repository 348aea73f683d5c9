"""MkDocs hooks: the pages made from the README, notebooks and docstrings, and offline formulas."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

import jax_vhl

ROOT = Path(__file__).resolve().parents[2]
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_files(files: Files, config: Any) -> Files:
    made: dict[str, Any] = {
        "index.md": (ROOT / "README.md").read_text().replace("](docs/", "]("),
        "reference.md": "# Docstrings\n"
        + "".join(f"\n::: jax_vhl.{name}\n" for name in sorted(jax_vhl.__all__, key=str.lower)),
    }
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        made[f"notebooks/{path.stem}.md"] = text
        made |= {f"notebooks/{name}": image for name, image in resources["outputs"].items()}
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\(\.\./(notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, with no script and no font to fetch."""

    def mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return FORMULA.sub(mathml, content)
