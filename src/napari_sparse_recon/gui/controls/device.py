"""This module provides the choice of the device that solves."""

from qtpy.QtWidgets import QComboBox

HELP = "Where to solve. A GPU needs the gpu extra. For one of several GPUs, type its number, as in cuda:1."
_NAMES = {
    "automatic": "auto",
    "CPU (cpu)": "cpu",
    "NVIDIA, AMD (cuda)": "cuda",
    "Apple GPU (mps)": "mps",
    "PyTorch (torch-cpu)": "torch-cpu",
}


class DeviceChoice(QComboBox):
    """This box chooses the device.

    It lists every kind of device, because finding out which are there would import PyTorch, which takes seconds.
    """

    def __init__(self) -> None:
        super().__init__()
        self.setEditable(True)
        self.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.addItems(list(_NAMES))
        self.currentIndexChanged.connect(lambda _: self.lineEdit().setCursorPosition(0))

    @property
    def name(self) -> str:
        """Return the name that ``device=`` takes."""
        text = self.currentText().strip()
        return _NAMES.get(text, text or "auto")

    @name.setter
    def name(self, name: str) -> None:
        self.setEditText(next((text for text, own in _NAMES.items() if own == name), name))
