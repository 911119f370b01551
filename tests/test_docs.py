"""The manual, held to the program."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from semc_dask.cli.main import _parser, main

ROOT = Path(__file__).parents[1]
PAGES = {str(path.relative_to(ROOT)): path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL)


def commands(page, language):
    lines = re.findall(r"^(?:\$ )?(?:\S*/)?semc (?!:)(.*)$", "".join(blocks(page, language)).replace("\\\n", ""), re.M)
    return [shlex.split(line, comments=True) for line in lines]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page, "sh") or blocks(page, "python")])
def test_a_pages_commands_and_python_run(page, project, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(project.parent, tmp_path / "here"))
    for arguments in commands(page, "sh"):
        assert main(arguments) == 0, arguments
    exec("\n".join(blocks(page, "python")), {})


def test_commands_that_need_a_cluster_or_other_files_at_least_parse():
    found = [arguments for page in PAGES for arguments in commands(page, "console")]
    assert len(found) > 5
    for arguments in found:
        assert _parser().parse_args(arguments).action


def test_every_flag_is_in_the_manual():
    text = "".join(path.read_text(encoding="utf-8") for path in PAGES.values())
    parsers = next(action.choices for action in _parser()._actions if action.choices)
    flags = {flag for parser in parsers.values() for flag in re.findall(r"\[(--[\w-]+)", parser.format_usage())}
    assert len(flags) > 40
    assert not [flag for flag in flags if not re.search(rf"{flag}(?![\w-])", text)]


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    def anchors(path):
        headings = re.findall(r"^#+ (.*)$", path.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    for page in PAGES.values():
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / file if file else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, file, anchor)
    readme = PAGES["README.md"].read_text(encoding="utf-8")
    assert not [name for name in PAGES if name != "README.md" and f"({name})" not in readme]
