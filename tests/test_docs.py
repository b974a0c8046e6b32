"""Every page's commands and code are run, in order, in an empty folder.

A block after <!-- file: NAME --> is saved under that name. One after <!-- not run: WHY --> is
left out.
"""

import re
import subprocess
import sys

import pytest
from cases import ENVIRONMENT, ROOT

import distenkbf as dk
from distenkbf._api.observations import ObservationSettings
from distenkbf._problem.settings import METHODS
from distenkbf._problem.twins import TwinSettings
from distenkbf._run.output import OutputSettings

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(?:<!-- (file|not run): (.*?) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


@pytest.mark.launches
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_what_a_page_shows_works(page, tmp_path):
    commands, code = [], ""
    for marker, name, language, text in BLOCK.findall(page.read_text()):
        if marker == "file":
            (tmp_path / name).write_text(text)
        elif not marker and language == "sh":
            commands.append(["bash", "-euo", "pipefail", "-c", text])
        elif not marker and language == "python":
            code += text
    for command in commands + [[sys.executable, "-c", code]] * bool(code):
        found = subprocess.run(
            command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, timeout=300
        )
        assert found.returncode == 0, found.stderr


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_name_and_key_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    tables = [*METHODS.values(), ObservationSettings, TwinSettings, OutputSettings]
    names = [*METHODS, *dk.__all__, *(key for table in tables for key in table.model_fields)]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
