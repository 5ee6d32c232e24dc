name: napari-sparse-recon
display_name: Sparse Recon
categories: [Image Processing, Measurement, Segmentation]
contributions:
  commands:
    - {id: napari-sparse-recon.phase, title: Phase retrieval, python_name: "napari_sparse_recon.gui.widgets.phase:PhaseWidget"}
    - {id: napari-sparse-recon.phase_sample, title: Open the defocus sample, python_name: "napari_sparse_recon.gui.widgets.phase:open_sample"}
  widgets:
    - {command: napari-sparse-recon.phase, display_name: Phase retrieval}
  sample_data:
    - {command: napari-sparse-recon.phase_sample, key: defocused_cell, display_name: Cell through focus (phase)}
