site_name: jax_vhl
site_description: Blind super-resolution of point sources in JAX
docs_dir: ..
site_dir: ../../build/site
exclude_docs: site/
use_directory_urls: false
strict: true
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
hooks: [pages.py]

theme:
  name: material
  font: false # Nothing is fetched from the network.
  features: [navigation.sections, content.code.copy]
  palette: { primary: blue grey }

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_options: { warnings: false }
            docstring_section_style: list
            heading_level: 2
            merge_init_into_class: true
            filters: ["!^_", "^__call__$"]
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - getting-started.md
  - which.md
  - The core:
      - model.md
      - direct.md
      - choosing.md
      - counting.md
      - verdict.md
      - derivatives.md
      - embedding.md
      - sweeps.md
  - The applications:
      - receiver.md
      - lines.md
      - report.md
      - completion.md
      - echoes.md
      - spots.md
      - files.md
  - Notebooks:
      - notebooks/gradients.md
      - notebooks/measured_data.md
      - notebooks/imaging.md
      - notebooks/batched_trials.md
      - notebooks/training_a_network.md
      - notebooks/multi_user_receiver.md
      - notebooks/calibration.md
      - notebooks/learning_a_basis.md
      - notebooks/learning_a_family.md
  - The evidence:
      - recovery.md
      - speed.md
      - comparison.md
      - paper.md
  - Reference:
      - api.md
      - reference.md
      - architecture.md
      - changelog.md
