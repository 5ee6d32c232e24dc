"""How the phase widget feels on a 5×1024×1024 stack, in a real window, once it is warm.

    xvfb-run -a -s "-screen 0 1600x1000x24" python -m benchmarks.responsiveness

The GUI thread's time is measured around every handler of the plugin. What napari takes within a handler, to add a
layer or to take new data, is shown apart, beside the same calls with no plugin at work.
"""

import os
import tempfile
import time
from collections import defaultdict
from functools import wraps

import napari
import numpy as np
from napari.components import ViewerModel
from qtpy.QtCore import QEventLoop, QTimer

from napari_sparse_recon.gui.phase.widget import PhaseWidget
from napari_sparse_recon.gui.shell.live_run import LiveRun
from napari_sparse_recon.gui.shell.runner import Runner
from napari_sparse_recon.machine import CONFIG_VARIABLE
from napari_sparse_recon.samples.phase import defocused_cell

from .enlarging import mirrored
from .timing import timed

spent = defaultdict(list)


def watch(owner, name, label):
    original = getattr(owner, name)

    @wraps(original)
    def watched(*arguments, **options):
        started, added = time.perf_counter(), len(spent["add"])
        try:
            return original(*arguments, **options)
        finally:
            adding = sum(spent["add"][added:]) if label != "add" else 0
            spent[label].append(time.perf_counter() - started - adding)

    setattr(owner, name, watched)


def wait(condition):
    loop, timer = QEventLoop(), QTimer()
    timer.timeout.connect(lambda: condition() and loop.quit())
    timer.start(5)
    loop.exec()


def one_run(widget, stop_after):
    started = time.perf_counter()
    widget.runner.run()
    layer = widget.live.display.layers["data"]
    blank = layer.data
    wait(lambda: layer.data is not blank)
    first = time.perf_counter() - started
    wait(lambda: time.perf_counter() - started > first + stop_after)
    assert widget.live.active
    started = time.perf_counter()
    widget.shut_down()
    wait(lambda: widget.live.background.done)
    stop = time.perf_counter() - started
    widget.viewer.layers.remove(layer)
    return first, stop


def main():
    watch(LiveRun, "_tick", "update")
    watch(Runner, "run", "Run")
    watch(PhaseWidget, "shut_down", "Stop")
    watch(ViewerModel, "add_image", "add")
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    stack = mirrored(defocused_cell().image.data[1:6], 1024, 1024)
    viewer.add_image(stack, scale=(2, 0.107, 0.107), units="um")
    widget = PhaseWidget(viewer)
    viewer.window.add_dock_widget(widget)
    widget.form.set_options({"wavelength": 0.55, "na": 0.8, "tol": 0})
    one_run(widget, 3)
    spent.clear()
    firsts, stops = zip(*(one_run(widget, delay) for delay in (0, 0.2, 0.5, 1, 1.5, 2, 3)), strict=True)
    print(f"First iterate in the layer: median {np.median(firsts):.2f} s, longest {max(firsts):.2f} s")
    print(f"From Stop until the worker has ended: median {np.median(stops):.2f} s, longest {max(stops):.2f} s")
    for label in ("Run", "update", "Stop"):
        print(f"GUI thread held by {label}: longest {1e3 * max(spent[label]):.0f} ms of {len(spent[label])}")
    during = max(spent["add"])
    alone = timed(lambda: viewer.add_image(np.zeros((1024, 1024), np.float32), scale=(0.107,) * 2, units="um"))[0]
    print(
        f"napari's add_image, once per run: longest {1e3 * during:.0f} ms; {1e3 * alone:.0f} ms with no plugin at work"
    )
    viewer.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ[CONFIG_VARIABLE]:
        main()
