"""What a notebook shows of a result."""

import base64
from html import escape
from pathlib import Path
from typing import Any

PICTURE = "slices.png"
_COLOURS = {"resolved": "#2e7d32", "doubtful": "#b26a00", "unresolved": "#c62828"}


def _finding(label: str, entry: dict[str, Any]) -> str:
    colour, warnings = _COLOURS.get(entry["verdict"], "#777"), entry.get("warnings") or ()
    return (
        f'<div style="border-left: 4px solid {colour}; padding-left: 0.7em; margin: 0.5em 0">'
        f"<b>{escape(label)}: {escape(entry['verdict'])}.</b> {escape(entry['headline'])}"
        + ("<ul>" + "".join(f"<li>{escape(each)}</li>" for each in warnings) + "</ul>") * bool(warnings)
        + "</div>"
    )


def as_html(summary: dict[str, Any], folder: Path) -> str:
    """The verdict of each class and of its density, and the slices of class 0 if the run's folder has them."""
    classes, parts = summary.get("classes") or [summary], []
    densities = dict(enumerate([summary.get("density"), *summary.get("class_densities", ())]))
    for number, entry in enumerate(classes):
        of_class = f" of class {number}" * (len(classes) > 1)
        # The summary itself has the warnings on the whole run too.
        parts.append(_finding(f"Intensity{of_class}", entry if number else summary))
        if density := densities.get(number):
            parts.append(_finding(f"Density{of_class}", density))
    if motions := summary.get("motions"):
        files = escape(", ".join(each["file"] for each in motions))
        parts.append(f"<p>This is the mean intensity. The steps of <b>its motion</b> are in {files}.</p>")
    if (picture := folder / PICTURE).is_file():
        data = base64.b64encode(picture.read_bytes()).decode()
        parts.append(f'<img alt="Central slices of the intensity" src="data:image/png;base64,{data}">')
    counts = summary["patterns"]
    parts.append(f"<p>{counts['used']:,} of {counts['total']:,} patterns, in {escape(str(folder))}</p>")
    return f"<div>{''.join(parts)}</div>"
