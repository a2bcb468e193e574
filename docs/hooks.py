"""Fits pages that are written to be read in the repository to the site (mkdocs.yml)."""

import json
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"\[([^\]]+)\]\(([^):]+)\)")


def as_markdown(notebook):
    """A notebook's cells with their stored outputs. Nothing is run."""
    for cell in json.loads(notebook)["cells"]:
        source = "".join(cell["source"])
        yield source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
        for output in cell.get("outputs", []):
            forms = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
            if "image/png" in forms:
                yield f"![A plot](data:image/png;base64,{forms['image/png'].strip()})"
            elif "text/html" in forms:
                yield forms["text/html"]
            else:
                yield f"```text\n{forms.get('text/plain') or ''.join(output['text'])}\n```"


def on_files(files, config):
    for notebook in [file for file in files if file.src_uri.endswith(".ipynb")]:
        download = f'<a href="{notebook.url}" download>Download this notebook</a>'
        page = "\n\n".join([*as_markdown(notebook.content_string), download])
        files.append(File.generated(config, f"{notebook.name}.md", content=page))
    colours = HtmlFormatter().get_style_defs(".codehilite")
    files.append(File.generated(config, "pygments.css", content=colours))
    changes = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "changelog.md", content=changes))
    return files


def on_page_markdown(markdown, page, config, files):
    """A link to a file outside docs/, such as an example script, becomes that file's path."""

    def for_the_site(link):
        text, target = link.groups()
        path = posixpath.normpath(posixpath.join("docs", posixpath.dirname(page.url), target))
        if path.startswith("docs/") or path == "docs":
            return link[0].replace(".ipynb", ".md")
        if path.startswith("CHANGELOG.md"):
            return f"[{text}]({target.removeprefix('../').replace('CHANGELOG', 'changelog')})"
        return text if path in text else f"{text} (`{path}`)"

    return LINK.sub(for_the_site, markdown)


def on_page_content(html, page, config, files):
    """The examples in a command's help would be set as prose."""
    return re.sub(r"<p>(dippi .*?)</p>", r"<pre><code>\1</code></pre>", html, flags=re.DOTALL)
