"""Runs tutorial.md in a new folder, pastes what it prints into the page, and pictures its reports. Needs Chromium."""

import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

TUTORIAL = Path(__file__).with_name("tutorial.md")
PAGES = {"run": "runs/pid/report.html", "viewer": "review/index.html"}
_BLOCK = re.compile(r"```(python|sh)\n(.*?)```(\n\n```text\n.*?```)?", re.DOTALL)
_PROGRESS = re.compile(r"(?m)^(Fold \d|Training \d|Epoch \d|Run \d|\w+: \d+ % after).*\n")
_WIDTH, _MOST_HEIGHT = 1000, 1250
_SCREEN = {"width": 1400, "height": 860}
_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


def _run(block: re.Match[str], folder: Path) -> str:
    language, code, shown = block.groups()
    commands = [["-c", code]] if language == "python" else [["-m", *shlex.split(line)] for line in code.splitlines()]
    for words in commands:
        command = [sys.executable, *words]
        done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        if done.returncode:
            sys.exit(done.stdout)
    printed = _PROGRESS.sub("", done.stdout).replace(f"{folder}/", "")
    if shown:
        return f"```{language}\n{code}```\n\n```text\n{printed}```"
    return f"```{language}\n{code}```"


def _picture_reports(folder: Path) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_OFFLINE)
        page = browser.new_page(viewport={"width": _WIDTH, "height": _MOST_HEIGHT})
        for name, file in PAGES.items():
            if name == "viewer":
                page.set_viewport_size(_SCREEN)
            page.goto((folder / file).as_uri())
            page.evaluate("Promise.all([...document.images].map(image => image.decode()))")
            page.wait_for_timeout(500)  # the viewer draws once it has unpacked its EEG
            height = min(page.locator("html").bounding_box()["height"], _MOST_HEIGHT)
            top = (
                Image.open(io.BytesIO(page.screenshot()))
                .convert("RGB")
                .crop((0, 0, page.viewport_size["width"], height))
            )
            top.quantize(256, Image.Quantize.FASTOCTREE).save(TUTORIAL.with_name(f"tutorial-{name}.png"), optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if sys.argv[1:] else scratch).resolve()
        folder.mkdir(exist_ok=True)
        TUTORIAL.write_text(_BLOCK.sub(lambda block: _run(block, folder), TUTORIAL.read_text()))
        _picture_reports(folder)
        with Image.open(folder / "picture.png") as picture:
            picture.convert("RGB").quantize(256).save(TUTORIAL.with_name("tutorial-images.png"), optimize=True)
