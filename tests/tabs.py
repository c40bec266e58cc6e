"""A browser's tab with the viewer in it, as a reader uses it. Playwright drives Chromium, and Marionette Firefox."""

import csv
import io
import itertools
import json
import re
import time

_VISITS = itertools.count()
# Presses "Save the table", and gives the text in place of a download.
_SAVED_TEXT = """new Promise((resolve) => {
  const [create, click] = [URL.createObjectURL, HTMLElement.prototype.click];
  URL.createObjectURL = (blob) => resolve(blob.text());
  HTMLAnchorElement.prototype.click = () => {};
  const said = document.getElementById("message").textContent;
  click.call(document.getElementById("review-save"));
  document.getElementById("message").textContent = said;
  URL.createObjectURL = create;
  delete HTMLAnchorElement.prototype.click;
})"""
# With 600 pixels to a page, and the first at a whole pixel, a mouse can point at whole seconds.
_WHOLE_PIXELS = """(() => {
  document.getElementById("traces").style.width = "692px";
  Object.assign(document.body.style, { columnGap: "8px", padding: "4px 8px" });
})()"""
_DRAWN_PAGE = """(() => {
  const traces = document.getElementById("traces");
  if (!traces.dataset.start || traces.hasAttribute("aria-busy")) return null;
  const { x, y } = traces.getBoundingClientRect();
  return [Number(traces.dataset.start), Number(document.getElementById("length").value), x + 92, y];
})()"""
MODEL_BAR, VERDICT_BAR, TRACES = 7, 23, 100  # pixels from the top of the traces


def with_events(page, events, to):
    """Write a page as it would be at another threshold: with these events, each `(recording, start, end)`."""
    html = page.read_text()
    text = re.search('id="page-data">(.*?)</script>', html)[1]
    data = json.loads(text)
    recordings = [recording for timeline in data["timelines"] for recording in timeline["recordings"]]
    data["events"] = []
    for name, start, end in events:
        recording = next(recording for recording in recordings if recording["name"].endswith(name))
        span = {"start": recording["offset"] + start, "end": recording["offset"] + end}
        data["events"].append({"timeline": recording["timeline"], "peak": 0.9, "channels": []} | span)
    to.write_text(html.replace(text, json.dumps(data).replace("<", "\\u003c")))
    if not (to.parent / "eeg").exists():
        (to.parent / "eeg").symlink_to(page.parent / "eeg")
    return to


class Tab:
    def until(self, condition):
        for _ in range(1000):
            if value := self.js(condition):
                return value
            time.sleep(0.01)
        raise AssertionError(f"never true: {condition}")

    def open(self, path):
        self.go(f"{path.as_uri()}?{next(_VISITS)}")  # the same address again would be a reload
        self.start_s()
        return self

    def use_whole_pixels(self):
        self.js(_WHOLE_PIXELS)
        return self

    def text(self, name):
        return self.js(f"document.getElementById('{name}').textContent")

    def value(self, name):
        return self.js(f"document.getElementById('{name}').value")

    def counts(self):
        return self.text("review-counts")

    def start_s(self):
        """Of the page of traces, once it is drawn."""
        return self.until(_DRAWN_PAGE)[0]

    def selected(self):
        """The selection in view, in seconds of the file in which it starts; or None."""
        found = re.search(r"([\d.]+) to ([\d.]+) s", self.text("bounds"))
        return found and (float(found[1]), float(found[2]))

    def choose(self, words):
        """Click the first row of the list that fits this pattern, as a hand does: the button is down for a moment."""
        row = f"[...document.getElementById('events').children].find((row) => /{words}/.test(row.textContent))"
        self.js(f"{row}.scrollIntoView({{ block: 'nearest' }})")
        box = self.js(f"{row}.getBoundingClientRect().toJSON()")
        self.mouse([(round(box["x"] + 30), round(box["y"] + box["height"] / 2))], presses=True)
        self.start_s()

    def pixels(self, times_s, y=TRACES):
        """Where these moments of the timeline lie on the screen, after `use_whole_pixels`."""
        start_s, length_s, left, top = self.until(_DRAWN_PAGE)
        return [(round(left + (time_s - start_s) / length_s * 600), round(top + y)) for time_s in times_s]

    def point(self, time_s):
        self.mouse(self.pixels([time_s]))

    def click_at(self, time_s, y=TRACES, shift=False):
        self.mouse(self.pixels([time_s], y), presses=True, shift=shift)

    def drag(self, first_s, last_s):
        self.mouse(self.pixels([first_s, last_s]), presses=True)

    def write(self, selector, text):
        self.type(selector, text)
        self.press("Enter")

    def table(self):
        """The rows that would be saved now."""
        return list(csv.DictReader(io.StringIO(self.js(_SAVED_TEXT))))

    def spans(self):
        """The start, end and label of each of those rows."""
        return [(float(row["start"]), float(row["end"]), row["label"]) for row in self.table()]

    def save(self, path):
        path.write_bytes(self.js(_SAVED_TEXT).encode())
        return path

    def load(self, path):
        self.js("document.getElementById('message').textContent = ''")
        self.upload("#review-load", str(path))
        return self.until("document.getElementById('message').textContent")


class ChromiumTab(Tab):
    def __init__(self, context):
        self.page = page = context.new_page()
        self.errors = []
        page.on("pageerror", self.errors.append)
        self.go, self.reload, self.click, self.upload = page.goto, page.reload, page.click, page.set_input_files

    def js(self, expression):
        assert not self.errors
        return self.page.evaluate(expression)

    def another(self):
        return ChromiumTab(self.page.context)

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)

    def hold(self, key):
        for _ in range(3):
            self.page.keyboard.down(key)
        self.page.keyboard.up(key)

    def type(self, selector, text):
        self.page.locator(selector).select_text()
        self.page.keyboard.type(text)

    def mouse(self, places, presses=False, shift=False):
        mouse, keyboard = self.page.mouse, self.page.keyboard
        mouse.move(*places[0])
        if shift:
            keyboard.down("Shift")
        if presses:
            mouse.down()
            mouse.move(*places[-1])
            mouse.up()
        if shift:
            keyboard.up("Shift")

    def save(self, path):
        with self.page.expect_download() as download:
            self.click("#review-save")
        download.value.save_as(path)
        return path


class FirefoxTab(Tab):
    KEYS = (
        ("ArrowRight", "\ue014"), ("ArrowLeft", "\ue012"), ("ArrowDown", "\ue015"), ("Enter", "\ue007"),
        ("Escape", "\ue00c"), ("Shift", "\ue008"), ("Control", "\ue009"),
    )  # fmt: skip

    def __init__(self, marionette):
        self._marionette = marionette
        self.handle = marionette.open(type="tab")["handle"]

    @property
    def firefox(self):
        if self._marionette.window != self.handle:
            self._marionette.switch_to_window(self.handle)
        return self._marionette

    def go(self, url):
        self.firefox.navigate(url)

    def reload(self):
        self.firefox.refresh()

    def js(self, expression):
        return self.firefox.execute_script(f"return {expression}", sandbox=None)

    def another(self):
        return FirefoxTab(self.firefox)

    def click(self, selector):
        self.firefox.find_element("css selector", selector).click()

    def upload(self, selector, text):
        self.firefox.find_element("css selector", selector).send_keys(text)

    def type(self, selector, text):
        self.js(f"((field) => (field.focus(), field.select()))(document.querySelector('{selector}'))")
        self.firefox.actions.sequence("key", "keys").send_keys(text).perform()

    def press(self, *keys):
        sequence = self.firefox.actions.sequence("key", "keys")
        for chord in keys:
            codes = [dict(self.KEYS).get(key, key) for key in re.split(r"(?<=.)\+", chord)]
            for code in codes:
                sequence.key_down(code)
            for code in reversed(codes):
                sequence.key_up(code)
        sequence.perform()

    def hold(self, key):
        self.firefox.actions.sequence("key", "keys").key_down(key).key_down(key).key_down(key).key_up(key).perform()

    def mouse(self, places, presses=False, shift=False):
        actions = self.firefox.actions
        if shift:
            actions.sequence("key", "keys").key_down(dict(self.KEYS)["Shift"]).perform()
        mouse = actions.sequence("pointer", "mouse", {"pointerType": "mouse"}).pointer_move(*places[0], duration=0)
        if presses:
            mouse.pointer_down().pointer_move(*places[-1], duration=0).pointer_up()
        mouse.perform()
        if shift:
            actions.sequence("key", "keys").key_up(dict(self.KEYS)["Shift"]).perform()
