"""The manual, held to the program."""

import ast
import inspect
import re
import shlex
import shutil
from dataclasses import fields
from pathlib import Path

import pytest

import semc_dask
from semc_dask.cli.main import _parser, main

ROOT = Path(__file__).parents[1]
PAGES = {str(path.relative_to(ROOT)): path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))}


def text_of(page):
    return PAGES[f"docs/{page}.md"].read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL)


def commands(page, language):
    lines = re.findall(r"^(?:\$ )?(?:\S*/)?semc (?!:)(.*)$", "".join(blocks(page, language)).replace("\\\n", ""), re.M)
    return [shlex.split(line, comments=True) for line in lines]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * page.endswith("tutorial.md"))
        for page in PAGES
        if commands(page, "sh") or blocks(page, "python")
    ],
)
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


def test_links_lead_somewhere_and_the_readme_and_the_index_list_every_page():
    def anchors(path):
        headings = re.findall(r"^#+ (.*)$", path.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    for page in PAGES.values():
        prose = re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8"))
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / file if file else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, file, anchor)
    readme = PAGES["README.md"].read_text(encoding="utf-8")
    assert not [name for name in PAGES if name != "README.md" and f"({name})" not in readme]
    index, listed = text_of("index"), [name.removeprefix("docs/") for name in PAGES if name.count("/") > 1]
    assert not [name for name in listed if f"({name})" not in index]


def test_the_paths_that_contributors_are_sent_to_exist():
    files = [str(path) for top in ("semc_dask", "tests", "workflows", "docs") for path in (ROOT / top).rglob("*.*")]
    text = "".join(text_of(f"contributing/{name}") for name in ("architecture", "extending", "testing"))
    paths = set(re.findall(r"`([\w/]+\.(?:py|html|md))`", text))
    assert len(paths) > 30
    assert not [path for path in paths if not any(file.endswith(f"/{path}") for file in files)]
    assert not [init for init in ROOT.glob("semc_dask/*/__init__.py") if f"`{init.parent.name}/`" not in text]


def test_the_api_reference_has_every_name_argument_and_method():
    text, public = text_of("reference/python"), {name: getattr(semc_dask, name) for name in semc_dask.__all__}
    assert not [name for name in public if f"`{name}`" not in text]
    for name, function in public.items():
        if inspect.isfunction(function):
            signature = inspect.signature(function)
            bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
            assert f"{name}{inspect.Signature(bare)}" in " ".join(text.split())
    assert not [name for name in vars(semc_dask.Result) if name[0] != "_" and f"`{name}" not in text]
    assert not [field.name for field in fields(semc_dask.InputOptions) if f"`{field.name}`" not in text]
    assert not [
        field.name for field in fields(semc_dask.Info) if f"`{field.name}`" not in text_of("reference/commands")
    ]


def sentences(node):
    """The strings under a node of the source, with three dots for whatever is filled in."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "…" for part in node.values)
    elif isinstance(node, ast.Constant):
        yield from [re.sub(r"%[\d.]*[sdf]", "…", node.value)] if isinstance(node.value, str) else []
    else:
        for child in ast.iter_child_nodes(node):
            yield from sentences(child)


def warnings_in(tree):
    """What is logged as a warning, added to a list of warnings or doubts, or made by a function that gives them."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call | ast.AugAssign):
            target = ast.unparse(node.func if isinstance(node, ast.Call) else node.target)
            if re.search(r"log\.warning$|(warnings|doubts)\)?(\.append)?$", target):
                yield from list(sentences(node))[:1]
        elif isinstance(node, ast.FunctionDef) and re.search("warning|_of_fit|check_geometry", node.name):
            for inner in ast.walk(node):
                if isinstance(inner, ast.Return) or ast.unparse(inner).startswith("found.append("):
                    yield from list(sentences(inner))[:1]


def test_troubleshooting_quotes_every_warning_and_only_real_ones():
    def is_in(quote, sentence):
        return re.search(".*".join(re.escape(piece.strip()) for piece in quote.split("…")), sentence)

    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.glob("semc_dask/**/*.py")]
    page = text_of("how-to/troubleshooting")
    quotes = re.findall(r"\*\*(.+?)\*\*", page) + re.findall(r"(?m)^### (.*)\n\n(?!\|)", page)
    # The rest only pass on a sentence that was begun elsewhere.
    found = {text for tree in trees for text in warnings_in(tree)}
    warnings = {text for text in found if len(re.findall(r"\w+", text)) > 3 and not text.startswith("….")}
    assert len(warnings) > 80
    unexplained = [text for text in warnings if not any(is_in(quote, text) for quote in quotes)]
    assert not unexplained, "Quote a few words of each in bold in troubleshooting.md, and say what to do"
    source = [text for tree in trees for text in sentences(tree)]
    assert not [quote for quote in quotes if not any(is_in(quote, text) for text in source)]
