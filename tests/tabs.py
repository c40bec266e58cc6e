"""A browser's tab with the viewer in it, as a reader uses it. Playwright drives Chromium, and Marionette Firefox."""

import time

_NOTE_DOWNLOADS = """(() => {
  const create = URL.createObjectURL;
  URL.createObjectURL = (blob) => (blob.text().then((text) => (document.body.dataset.saved = text)), create(blob));
})()"""


class Tab:
    def until(self, condition):
        for _ in range(400):
            if value := self.js(condition):
                return value
            time.sleep(0.025)
        raise AssertionError(f"never true: {condition}")

    def open(self, path, link=""):
        self.go("about:blank")
        self.go(path.as_uri() + link)
        self.start_s()
        return self

    def text(self, name):
        return self.js(f"document.getElementById('{name}').textContent")

    def counts(self):
        return self.text("review-counts")

    def start_s(self):
        """Of the page of traces, once one is drawn."""
        return float(self.until("document.getElementById('traces').dataset.start"))

    def choose(self, name, start_s):
        """Click the event in the list that starts then, in this recording."""
        pattern = f"/:{start_s // 60:02}:{start_s % 60:02},.*{name}/"
        self.js(f"[...document.getElementById('events').children].find((e) => {pattern}.test(e.textContent)).id = 'it'")
        self.click("#it")
        self.js("document.getElementById('it').removeAttribute('id')")
        self.until(f"document.getElementById('traces').dataset.start == {max(0, start_s - 3)}")

    def drag(self, first_s, last_s):
        """On a page of 10 s."""
        box = self.js("document.getElementById('traces').getBoundingClientRect().toJSON()")
        first, last = (box["x"] + 92 + (own - self.start_s()) / 10 * (box["width"] - 92) for own in (first_s, last_s))
        self.drag_pixels(round(first), round(last), round(box["y"] + 100))

    def load(self, path):
        self.js("document.getElementById('message').textContent = ''")
        self.upload("#review-load", str(path))
        return self.until("document.getElementById('message').textContent")


class ChromiumTab(Tab):
    def __init__(self, context):
        self.page = page = context.new_page()
        self.errors = []
        page.on("pageerror", self.errors.append)
        self.go, self.click, self.upload = page.goto, page.click, page.set_input_files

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

    def write(self, selector, text):
        self.page.fill(selector, text)
        self.press("Enter")

    def drag_pixels(self, first, last, y):
        self.page.mouse.move(first, y)
        self.page.mouse.down()
        self.page.mouse.move(last, y)
        self.page.mouse.up()

    def save(self, path):
        with self.page.expect_download() as download:
            self.click("#review-save")
        download.value.save_as(path)
        return path


class FirefoxTab(Tab):
    KEYS = (("ArrowRight", "\ue014"), ("ArrowLeft", "\ue012"), ("ArrowDown", "\ue015"))

    def __init__(self, marionette):
        self._marionette = marionette
        self.handle = marionette.open(type="tab")["handle"]

    @property
    def firefox(self):
        if self._marionette.current_window_handle != self.handle:
            self._marionette.switch_to_window(self.handle)
        return self._marionette

    def go(self, url):
        self.firefox.navigate(url)

    def js(self, expression):
        return self.firefox.execute_script(f"return {expression}", sandbox=None)

    def another(self):
        return FirefoxTab(self.firefox)

    def click(self, selector):
        self.firefox.find_element("css selector", selector).click()

    def upload(self, selector, text):
        self.firefox.find_element("css selector", selector).send_keys(text)

    def write(self, selector, text):
        self.upload(selector, text + "\ue007")

    def press(self, *keys):
        self.firefox.actions.sequence("key", "keys").send_keys(
            "".join(dict(self.KEYS).get(key, key) for key in keys)
        ).perform()

    def hold(self, key):
        self.firefox.actions.sequence("key", "keys").key_down(key).key_down(key).key_down(key).key_up(key).perform()

    def drag_pixels(self, first, last, y):
        mouse = self.firefox.actions.sequence("pointer", "mouse", {"pointerType": "mouse"})
        mouse.pointer_move(first, y).pointer_down().pointer_move(last, y).pointer_up().perform()

    def save(self, path):
        self.js("delete document.body.dataset.saved")
        self.js(_NOTE_DOWNLOADS)
        self.click("#review-save")
        path.write_bytes(self.until("document.body.dataset.saved").encode())
        return path
