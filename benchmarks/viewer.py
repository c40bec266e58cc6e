"""The viewer on a day of simulated EEG: how long it takes to open and to turn a page, and what writing it costs.

python benchmarks/viewer.py [HOURS]
"""

import datetime
import shutil
import statistics
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import edfio
from playwright.sync_api import sync_playwright

import ictal
from ictal.reporting.viewer import detection_page

TURN = """async () => {
  const traces = document.getElementById("traces");
  const [before, began] = [traces.dataset.start, performance.now()];
  dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowRight" }));
  while (traces.dataset.start === before) await new Promise((resolve) => setTimeout(resolve));
  traces.getContext("2d").getImageData(0, 0, 1, 1);
  return (performance.now() - began) / 1000;
}"""


def write_day(folder: Path, hours: int) -> Path:
    """One simulated hour, over and over with another gain, as files that follow one another."""
    ictal.simulate(folder / "hour", patients=1, recordings=1, duration_s=3600, seizures=2)
    edf = edfio.read_edf(next(folder.glob("hour/**/*.edf")))
    (folder / "day/P1").mkdir(parents=True)
    for hour in range(hours):
        start = datetime.datetime(2001, 2, 3) + datetime.timedelta(hours=hour)
        edf.startdate, edf.starttime = start.date(), start.time()
        edf.signals[0].update_data(edf.signals[0].data * 0.99)
        edf.write(folder / f"day/P1/{hour:02}.edf")
    return folder / "day"


def write_pages(day: Path, folder: Path) -> None:
    write = detection_page.write_detection_page

    def measured(path: Path, *arguments: object) -> None:
        tracemalloc.start()
        began = time.process_time()
        write(path, *arguments)
        seconds, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        size = sum(own.stat().st_size for own in path.parent.rglob("*") if own.is_file())
        print(f"{path.parent.name}: {size / 1e6:.1f} MB, {seconds:.0f} processor-s, {peak / 1e6:.0f} MB of memory")

    detection_page.write_detection_page = measured
    ictal.detect(day, folder / "found", report=folder / "file/index.html")
    ictal.detect(day, folder / "found", report=folder / "folder")


def main(hours: int) -> None:
    with tempfile.TemporaryDirectory() as name, sync_playwright() as playwright:
        folder = Path(name)
        write_pages(write_day(folder, hours), folder)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for kind in ("file", "folder"):
            page = browser.new_page(viewport={"width": 1440, "height": 900})
            page.goto((folder / kind / "index.html").as_uri())
            page.wait_for_selector("#traces[data-start]")
            opened_s = page.evaluate("performance.now() / 1000")
            turns_s = [page.evaluate(TURN) for _ in range(30)]
            turning = f"{statistics.median(turns_s):.3f} s, at most {max(turns_s):.3f} s"
            print(f"{kind}: opens in {opened_s:.2f} s; a page turns in {turning}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 24)
