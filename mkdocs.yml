site_name: probe_estimation
strict: true
theme:
  name: material
  font: false
nav:
  - Start: index.md
  - Reading logs: logs.md
  - Plots: plots.md
  - Reproducing the paper: paper.md
  - Studies: studies.md
  - Results: results.md
  - Export to C: export.md
