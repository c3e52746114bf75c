"""The API reference is that of the code, its examples run, and every work that the code cites is listed."""

import doctest
import re

from tests.scenes import ROOT, python, succeeded

REFERENCE = ROOT / "docs/reference.md"


def test_the_reference_is_up_to_date():
    made = succeeded(python("-X", "utf8", ROOT / "docs/make_reference.py", encoding="utf-8")).stdout
    assert made == REFERENCE.read_text("utf-8"), "Run `make reference`."
    assert "|  |" not in made, "An attribute has no comment."


def test_its_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testfile(str(REFERENCE), module_relative=False, encoding="utf-8")
    assert (failed, tried > 20) == (0, True)


def test_the_bibliography_has_every_work_that_the_code_cites():
    works = (ROOT / "docs/glossary.md").read_text("utf-8").partition("## Bibliography")[2].splitlines()
    code = " ".join(" ".join(path.read_text("utf-8").split()) for path in (ROOT / "streamrir").rglob("*.py"))
    cited = set(re.findall(r"([A-Z][\w-]+)(?:'s| et al\.)? \(?((?:19|20)\d\d)[);]", code))
    assert len(cited) > 20
    assert [(name, year) for name, year in cited if not any(name in each and year in each for each in works)] == []


def test_the_files_that_the_manual_and_the_docstrings_name_exist():
    texts = [each.read_text("utf-8") for each in (*ROOT.glob("docs/*.md"), *ROOT.glob("streamrir/**/*.py"))]
    named = {each for text in texts for each in re.findall(r"`([\w/]+/\w+\.py)`", text)}
    assert "tests/methods/test_stages.py" in named
    assert [each for each in named if not ((ROOT / each).exists() or (ROOT / "streamrir" / each).exists())] == []
