"""A review as a plain array of seconds, and a reader who acts at random on it and on the viewer alike."""

import itertools
import time

import numpy as np
from tabs import MODEL_BAR, VERDICT_BAR

SEIZURE, BACKGROUND, UNREVIEWED = "seizure", "background", "unreviewed"
# One timeline: two files that touch, a gap, and a third file.
FILES = {"b1.edf": range(30), "b2.edf": range(30, 55), "b3.edf": range(60, 90)}
KNOWN = range(66, 74)
PAGE_S = 30
THRESHOLDS = [
    [(4, 24), (26, 50), (62, 86)],
    [(6, 12), (16, 22), (28, 36), (44, 50), (70, 80)],
    [(8, 10), (76, 78)],
]
FILE_AT = {second: name for name, seconds in FILES.items() for second in seconds}
NO_MARK = (None, "")


class Seconds:
    """For each second, its mark's label and comment; and the files that were reviewed throughout."""

    def __init__(self, marks=(NO_MARK,) * 90, throughout=()):
        self.marks = list(marks)
        self.throughout = set(throughout)

    def __eq__(self, other):
        return (self.marks, self.throughout) == (other.marks, other.throughout)

    def copy(self):
        return Seconds(self.marks, self.throughout)

    @classmethod
    def of_table(cls, rows):
        seconds = cls()
        for row in rows:
            name = row["file"].split("/")[-1]
            if row["reviewed"] == "throughout":
                seconds.throughout.add(name)
            for second in np.arange(float(row["start"] or 0), float(row["end"] or 0)):
                assert second == int(second) and seconds.marks[FILES[name][int(second)]] == NO_MARK
                seconds.marks[FILES[name][int(second)]] = (row["label"], row["comment"])
        return seconds

    def label(self, second):
        return self.marks[second][0] or (BACKGROUND if FILE_AT.get(second) in self.throughout else UNREVIEWED)

    def put(self, second, label, comment=None):
        """Nothing is marked in the gap, and an unreviewed second needs a mark only to say something."""
        comment = self.marks[second][1] if comment is None else comment
        if second in FILE_AT:
            is_blank = label == UNREVIEWED and not comment and FILE_AT[second] not in self.throughout
            self.marks[second] = NO_MARK if is_blank else (label, comment)

    def grow(self, seconds, label, comment):
        for second in seconds:
            if self.marks[second][0] != label:
                self.put(second, label, self.marks[second][1] or comment)

    def runs(self):
        """The label, start and end of each run of marked seconds."""
        for label, run in itertools.groupby(range(90), lambda second: self.marks[second][0]):
            if label:
                seconds = list(run)
                yield label, seconds[0], seconds[-1] + 1

    def changed(self, other):
        """The seconds that differ; and all seconds of a file that only one of the two has reviewed throughout."""
        whole = {second for name in self.throughout ^ other.throughout for second in FILES[name]}
        return whole | {second for second in range(90) if self.marks[second] != other.marks[second]}


class Desk:
    """One tab, with its page's events and its own steps to undo and redo."""

    def __init__(self, tab):
        self.tab = tab
        self.events = []
        self.steps = {"undo": [], "redo": []}
        self.has_just_commented = False


class RandomReader:
    """`open_page(tab, events)` shows the timeline in a tab. After each action, the saved table must be the array."""

    def __init__(self, tabs, open_page, folder, seed):
        self.rng = np.random.default_rng(seed)
        self.open_page = open_page
        self.folder = folder
        self.seconds = Seconds()
        self.saved = []
        self.done = []
        self.desks = [Desk(tab) for tab in tabs]
        for desk in self.desks:
            self.desk = desk
            self.change_threshold()

    @property
    def tab(self):
        return self.desk.tab

    def pick(self, options):
        options = list(options)
        return options[self.rng.integers(len(options))] if options else None

    def act(self):
        weights = {
            self.judge: 5, self.comment: 2, self.mark_seizure: 3, self.move_bound: 5, self.tick: 2, self.undo: 3,
            self.redo: 1, self.turn_page: 2, self.switch_tab: 2, self.change_threshold: 1, self.save: 1, self.load: 1,
        }  # fmt: skip
        action = self.pick(action for action, weight in weights.items() for _ in range(weight))
        before = self.seconds.copy()
        self.done.append(action.__name__)
        action()
        if self.seconds != before and action not in (self.undo, self.redo):
            self.desk.steps = {"undo": [*self.desk.steps["undo"], (before, self.seconds.copy())], "redo": []}
            self.desk.has_just_commented = action == self.comment
        self.check()

    def check(self):
        found = Seconds.of_table(self.tab.table())
        assert (found.marks, found.throughout) == (self.seconds.marks, self.seconds.throughout), self.done

    def on_page(self):
        start = int(self.tab.start_s())
        return range(start + 1, start + PAGE_S)

    def select(self, with_events=True, labels=(SEIZURE, BACKGROUND, UNREVIEWED)):
        """Click the bar of an event or of a run of marks on this page. Return its start and end, or None."""
        bars = [(VERDICT_BAR, start, end) for label, start, end in self.seconds.runs() if label in labels]
        bars += [(MODEL_BAR, start, end) for start, end in self.desk.events if with_events]
        page = self.on_page()
        if not (bar := self.pick(bar for bar in bars if set(range(*bar[1:])) & set(page))):
            return None
        y, start, end = bar
        self.tab.click_at(self.pick(sorted(set(range(start, end)) & set(page))) + 0.5, y)
        offset = FILES[FILE_AT[start]][0]
        assert self.tab.selected() == (start - offset, end - offset), self.done
        return start, end

    def judge(self):
        if span := self.select():
            key, label = self.pick({"a": SEIZURE, "r": BACKGROUND, "o": UNREVIEWED}.items())
            self.tab.press(key)
            for second in range(*span):
                if self.seconds.marks[second][0] != label:
                    self.seconds.put(second, label)

    def comment(self):
        if not self.desk.has_just_commented and (span := self.select()):  # or the two would be undone as one
            text = chr(0x100 + len(self.done))
            self.tab.write("#comment", text)
            for second in range(*span):
                self.seconds.put(second, self.seconds.label(second), text)

    def mark_seizure(self):
        start, end = sorted(self.rng.choice(self.on_page(), 2, replace=False).tolist())
        runs = list(self.seconds.runs())
        self.tab.press("Escape")
        bounds = {edge for span in [*runs, *self.desk.events, (KNOWN.start, KNOWN.stop)] for edge in span}
        if start in bounds or self.rng.random() < 0.3:  # a press on a bound would move that
            for key, second in (("s", start), ("e", end)):
                self.tab.point(second)
                self.tab.press(key)
        else:
            self.tab.drag(start, end)
        if all(self.seconds.label(second) == SEIZURE for second in range(start, end) if second in FILE_AT):
            return
        comment = ""
        runs = [run for run in runs if run[0] == SEIZURE or run[2] <= start or run[1] >= end]
        later = next((run for run in runs if run[2] > end), None)
        earlier = next((run for run in reversed(runs) if run[1] < start), None)
        if later and later[0] == SEIZURE and later[1] - end <= 1:
            end, comment = max(end, later[1]), self.seconds.marks[later[1]][1]
        if earlier and earlier[0] == SEIZURE and start - earlier[2] <= 1:
            start, comment = min(start, earlier[2]), self.seconds.marks[earlier[2] - 1][1]
        self.seconds.grow(range(start, end), SEIZURE, comment)

    def move_bound(self):
        if not (span := self.select(with_events=False, labels=(SEIZURE, BACKGROUND))):
            return
        start, end = span
        label = self.seconds.label(start)
        key, old = self.pick([("s", start), ("e", end)])
        page = self.on_page()
        new = self.pick(second for second in page if second != old and (second < end if key == "s" else second > start))
        if new is None:
            return
        if old in page and self.rng.random() < 0.6:
            self.tab.drag(old, new)
        elif abs(new - old) < abs(new - (start + end - old)) and self.rng.random() < 0.5:
            self.tab.click_at(new, shift=True)
        else:
            self.tab.point(new)
            self.tab.press(key)
        crossed = range(min(old, new), max(old, new))
        if start < new < end:
            staying = {self.seconds.marks[second][1] for second in range(start, end) if second not in crossed}
            for second in crossed:
                comment = "" if self.seconds.marks[second][1] in staying else None
                self.seconds.put(second, BACKGROUND if label == SEIZURE else UNREVIEWED, comment)
        else:
            self.seconds.grow(crossed, label, self.seconds.marks[start if key == "s" else end - 1][1])

    def tick(self):
        name = self.tab.text("shown").split("/")[-1]
        self.tab.click("#throughout")
        seconds = self.seconds
        seconds.throughout ^= {name}
        for second in FILES[name]:
            label = seconds.marks[second][0]
            if name not in seconds.throughout:
                if label == UNREVIEWED:
                    seconds.put(second, UNREVIEWED)
            elif second in KNOWN and label != BACKGROUND:
                seconds.put(second, SEIZURE)
            elif not label and any(start <= second < end for start, end in self.desk.events):
                seconds.put(second, UNREVIEWED)

    def _take_back(self, kind, opposite):
        self.desk.has_just_commented = kind == "undo"  # the step before may be a comment
        if not self.desk.steps[kind]:
            return
        before, after = self.desk.steps[kind].pop()
        changed = before.changed(after)
        if changed & after.changed(self.seconds):
            assert "another tab" in self.tab.text("message"), self.done
            return
        now = self.seconds.copy()
        for second in changed:
            self.seconds.marks[second] = before.marks[second]
        self.seconds.throughout ^= before.throughout ^ after.throughout
        self.desk.steps[opposite].append((now, self.seconds.copy()))

    def undo(self):
        self.tab.press(self.pick(["u", "Control+z"]))
        self._take_back("undo", "redo")

    def redo(self):
        self.tab.press(self.pick(["Control+Shift+z", "Control+y"]))
        self._take_back("redo", "undo")

    def turn_page(self):
        start = self.tab.start_s()
        key = "ArrowRight" if start == 0 else "ArrowLeft" if start == 60 else self.pick(["ArrowLeft", "ArrowRight"])
        self.tab.press(key, *["Shift+ArrowLeft"] * self.pick([0, 0, 12]))

    def switch_tab(self):
        self.desk = self.desks[self.desks.index(self.desk) - 1]
        for _ in range(200):  # the browser hands the news over in its own time
            if Seconds.of_table(self.tab.table()) == self.seconds:
                break
            time.sleep(0.02)
        self.tab.press("Escape")  # which also reads the list anew

    def change_threshold(self):
        self.desk.__init__(self.tab)
        self.desk.events = self.pick(THRESHOLDS)
        self.open_page(self.tab, self.desk.events)

    def save(self):
        self.saved.append((self.tab.save(self.folder / f"{len(self.saved)}.csv"), self.seconds.copy()))

    def load(self):
        if not self.saved:
            return self.save()
        path, saved = self.pick(self.saved)
        self.tab.load(path)
        for name, seconds in FILES.items():
            if name in saved.throughout or any(saved.marks[second] != NO_MARK for second in seconds):
                self.seconds.marks[seconds.start : seconds.stop] = saved.marks[seconds.start : seconds.stop]
                self.seconds.throughout = self.seconds.throughout - {name} | saved.throughout & {name}
        return None
