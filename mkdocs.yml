site_name: torchfbp
strict: true
theme:
  name: readthedocs
  highlightjs: false
extra_css: [highlighting.css, manual.css]
hooks:
  - scripts/manual/hooks.py
watch: [README.md, torchfbp]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  # The anchors that GitHub makes, so that links work in both.
  - toc:
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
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
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            heading_level: 3
            separate_signature: true
            show_signature_annotations: true
            show_root_heading: true
            show_bases: false
            show_labels: false
            show_source: false
nav:
  - Home: index.md
  - quickstart.md
  - Tutorials:
      - tutorials/denoiser.md
      - tutorials/crf.md
      - tutorials/partition-function.md
      - tutorials/gpu.md
      - gallery.md
  - Guides:
      - choosing.md
      - crf.md
      - pyg.md
      - pytorch.md
      - factors.md
      - devices.md
      - denoising.md
      - photos.md
      - training.md
  - Explanation:
      - method.md
      - convergence.md
      - decoding.md
      - denoisers.md
      - paper.md
  - Reference:
      - reference.md
      - formats.md
      - benchmarks.md
      - accuracy.md
      - architecture.md
      - contributing.md
