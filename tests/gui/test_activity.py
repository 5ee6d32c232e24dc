"""Work has one bar in napari's activity dock, for as long as it lasts."""

import time

import pytest
from napari.utils import progress
from qtpy.QtCore import QCoreApplication, QEvent, QObject

from napari_sparse_recon.gui.shell import runner
from napari_sparse_recon.gui.shell.runner import Activity
from tests.gui.driving import PATIENCE_MS


@pytest.fixture
def work(qapp, monkeypatch):
    monkeypatch.setattr(runner, "_DELAY_MS", 1)
    monkeypatch.setattr(runner, "_INTERVAL_MS", 1)
    owner = QObject()
    made = Activity(owner, lambda: 0.5)
    yield made
    for bar in list(progress._all_instances):
        bar.close()


@pytest.fixture
def while_a_bar_is_made():
    """napari handles pending events then, so anything can happen."""
    pending = []

    def happen(event):
        if event.added and pending:
            pending.pop()()

    progress._all_instances.events.changed.connect(happen)
    yield pending.append
    progress._all_instances.events.changed.disconnect(happen)


def bars():
    return [(bar.desc, bar.n) for bar in progress._all_instances]


def repaint_slowly():
    time.sleep(0.02)
    QCoreApplication.processEvents()


def destroy(owner):
    owner.deleteLater()
    QCoreApplication.sendPostedEvents(owner, QEvent.Type.DeferredDelete)


def test_a_window_that_is_slow_to_paint_gets_one_bar(qtbot, work, while_a_bar_is_made):
    while_a_bar_is_made(repaint_slowly)
    work.begin("Solving")
    qtbot.waitUntil(lambda: ("Solving", 50) in bars(), timeout=PATIENCE_MS)
    assert len(bars()) == 1
    work.end()
    assert bars() == []


def test_work_that_begins_while_the_last_bar_is_made_gets_its_own(qtbot, work, while_a_bar_is_made):
    while_a_bar_is_made(lambda: (work.begin("Second"), repaint_slowly()))
    work.begin("First")
    qtbot.waitUntil(lambda: any(done for _, done in bars()), timeout=PATIENCE_MS)
    assert bars() == [("Second", 50)]


def test_a_dock_that_is_closed_during_its_work_takes_its_bar_along(qtbot, work):
    work.begin("Solving")
    qtbot.waitUntil(lambda: bool(bars()), timeout=PATIENCE_MS)
    destroy(work.parent())
    assert bars() == []


def test_a_dock_that_is_closed_while_its_bar_is_made_leaves_none(qtbot, work, while_a_bar_is_made):
    closed = []
    while_a_bar_is_made(lambda: closed.append(destroy(work.parent())))
    work.begin("Solving")
    qtbot.waitUntil(lambda: bool(closed), timeout=PATIENCE_MS)
    assert bars() == []
