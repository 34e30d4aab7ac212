site_name: probe_estimation
site_description: Nonlinear Kalman filtering with probe sets
strict: true
use_directory_urls: false  # so that the site also opens from disk
exclude_docs: |
  /attrs_signatures.py
  /mathematics.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, toc.integrate]
extra_css: [style.css]
hooks: [docs/mathematics.py]
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
      tex_inline_wrap: ["", ""]
      tex_block_wrap: ["", ""]
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_style: numpy
            extensions: [docs/attrs_signatures.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start: index.md
  - Tutorials:
      - Compose a pipeline: tutorials/compose.md
      - The command line: command.md
      - Analyse in xarray: tutorials/xarray.md
      - Ship a moment rule: tutorials/rule.md
      - Write an estimator: tutorials/estimator.md
      - Coming from FilterPy: filterpy.md
      - Glossary: glossary.md
  - Guides:
      - Models: models.md
      - Blocks and rotations: blocks.md
      - Continuous time: continuous.md
      - Running a filter: running.md
      - Readings that lie: outliers.md
      - Live filtering: live.md
      - Predictions and forecasts: forecasting.md
      - Smoothing: smoothing.md
      - Reading logs: logs.md
      - Fitting: fitting.md
      - Mend a model: mending.md
      - Studies: studies.md
      - Plots: plots.md
      - Export to C: export.md
  - Methods:
      - The method: method.md
      - Choosing a pipeline: choosing.md
      - The robust preset: robust.md
      - Switching models: switching.md
      - The particle filter: particles.md
      - Reproducing the paper: paper.md
  - Examples:
      - A cell's state of charge: examples/cell.md
      - A robot among landmarks: examples/robot.md
      - Navigating by terrain: examples/terrain.md
      - Attitude: attitude.md
      - Inertial navigation: navigation.md
  - Reference:
      - Job files: jobs.md
      - Results: results.md
      - What compiles: tracing.md
      - Engines: engines.md
      - Size limits: limits.md
      - Performance: performance.md
      - Hooks and the conformance kit: hooks.md
      - API: api.md
      - Architecture: architecture.md
      - Contributing: contributing.md
