"""Execute the notebooks from top to bottom. With --write, store their new outputs."""

import argparse
import base64
import io
import os
import re
import sys
import tempfile
import textwrap
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).resolve().parent.parent / "notebooks"
PROGRESS = re.compile(r"Compiling the likelihood.*\n|.*\d(%\||it \[).*\n?|(?<![^\n]) *\r")
# A warning's first line starts with the path of the file that raised it.
WARNING_SOURCE = re.compile(r"^\S*[/\\][^\s:]+\.py:\d+: (\w*Warning: .*)(\n  .*)?", re.MULTILINE)


def lasts(output):
    """Whether an output is neither blank nor the sampler's progress bar."""
    html = output.get("data", {}).get("text/html", "")
    return output.get("text", "kept").strip() and "nutpie" not in html


def without_source(warning):
    """A warning's own words, wrapped, since a web page shows a stream's lines as they are."""
    return textwrap.fill(warning[1], 100, subsequent_indent="  ", break_on_hyphens=False)


def with_palette(png):
    """The picture in 256 colours, which is about a third of the size."""
    picture, buffer = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
        buffer, "png", optimize=True
    )
    return base64.b64encode(buffer.getvalue()).decode()


def tidy(notebook):
    """Drop what belongs to one machine or one run: paths, progress and compiler notices."""
    notebook.metadata = {
        "kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}
    }
    for cell in notebook.cells:
        # The tag folds away the code that only writes a paragraph, in the manual and in Jupyter.
        folded = "hide-input" in cell.metadata.get("tags", [])
        cell.metadata = (
            {"tags": ["hide-input"], "jupyter": {"source_hidden": True}} if folded else {}
        )
        for output in cell.get("outputs", []):
            if output.output_type == "stream":
                text = WARNING_SOURCE.sub(without_source, output.text)
                output.text = PROGRESS.sub("", text)
            elif "image/png" in output.get("data", {}):
                output.data["image/png"] = with_palette(output.data["image/png"])
        if "outputs" in cell:
            cell.outputs = [each for each in cell.outputs if lasts(each)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    # The kernel is found on PATH, and must be this environment's.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for path in options.paths:
        notebook, start = nbformat.read(path, as_version=4), time.monotonic()
        with tempfile.TemporaryDirectory() as folder:
            resources = {"metadata": {"path": folder}}
            NotebookClient(
                notebook,
                timeout=1800,
                kernel_name="python3",
                coalesce_streams=True,
                resources=resources,
            ).execute()
        if options.write:
            tidy(notebook)
            nbformat.write(notebook, path)
        print(f"ran {path.name} in {time.monotonic() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
