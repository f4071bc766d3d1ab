# For Zensical. Build with `python docs/build.py`.
site_name: hivjax
use_directory_urls: false # so that the built manual opens from a disk
theme:
  font: false # which would be fetched from the network
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [manual.css]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
nav:
  - Start:
      - About: index.md
      - installing.md
      - tutorial.md
      - models.md
  - Tasks:
      - countries.md
      - regions.md
      - declaring.md
      - own-model.md
      - python.md
      - likelihood.md
      - convergence.md
      - projections.md
      - Costs: costs.md
      - budgets.md
      - Prior sensitivity: sensitivity.md
      - Comparing and averaging fits: averaging.md
      - backtests.md
      - Recovery: recovery.md
      - batches.md
  - Models:
      - EPP-ASM: epp-asm.md
      - Eaton & Hallett: eaton-hallett.md
      - Medlock & Galvani: medlock-galvani.md
      - Cremin: cremin.md
      - Optima: optima.md
  - Reference:
      - commands.md
      - api.md
      - data.md
      - files.md
      - samplers.md
      - glossary.md
      - changelog.md
  - Evidence:
      - validation.md
      - paper.md
      - performance.md
  - Developers:
      - contributing.md
      - adding-a-model.md
      - methods.md
