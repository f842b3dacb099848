site_name: orthojax
site_description: Orthogonal matrices for JAX
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
nav:
  - Getting started: index.md
  - Tasks:
      - Sample: sampling.md
      - Map and project: maps.md
      - Rotate: rotations.md
      - Factor: factorizations.md
      - A few eigenvectors: partial.md
      - Apply matrix functions: spectral.md
      - Constrain weights: training.md
      - Train with Muon: muon.md
      - Build layers and adapters: layers.md
      - Solve: solving.md
      - Structured operators: structured.md
      - Subspaces and frames: subspaces.md
      - Examples: examples.md
  - Performance:
      - Speed: benchmark.md
      - GPUs and many devices: gpu.md
  - Look up:
      - Reference: reference.md
      - Conventions and guarantees: conventions.md
      - Coming from other libraries: other-libraries.md
      - Methods and papers: methods.md
extra:
  polyfills: [iframe-worker.js]
extra_css: [tables.css]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - docs.formulas:Formulas
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            separate_signature: true
            show_root_heading: true
            show_root_members_full_path: true
            heading_level: 3
            members_order: source
            show_source: false
            show_bases: false
            docstring_section_style: list
