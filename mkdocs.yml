site_name: probe_estimation
strict: true
theme:
  name: material
  font: false
nav:
  - Start: index.md
  - Reading logs: logs.md
