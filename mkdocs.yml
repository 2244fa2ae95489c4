site_name: torchfbp
strict: true
theme:
  name: readthedocs
  highlightjs: false
extra_css: [manual.css]
hooks:
  - scripts/manual/hooks.py
watch: [README.md, torchfbp]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/manual/default_values.py]
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            heading_level: 3
            separate_signature: true
            show_signature_annotations: true
            show_root_heading: true
            show_bases: false
            show_labels: false
            show_source: false
nav:
  - index.md
  - method.md
  - choosing.md
  - convergence.md
  - factors.md
  - decoding.md
  - crf.md
  - pyg.md
  - pytorch.md
  - devices.md
  - denoising.md
  - photos.md
  - labels.md
  - flips.md
  - training.md
  - formats.md
  - benchmarks.md
  - paper.md
  - reference.md
  - architecture.md
  - contributing.md
