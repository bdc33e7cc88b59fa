site_name: psidx
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warnings: false }
            docstring_section_style: list
            show_source: false
            show_root_heading: true
            members_order: source
            filters: ["!^_"]
            extensions: [tools/decoder_docs.py]
nav:
  - index.md
  - Using psidx:
      - tutorial.md
      - reading.md
      - choosing.md
      - real-data.md
      - inputs.md
      - uncertainty.md
      - live.md
      - large.md
      - plots.md
      - saving.md
  - From elsewhere:
      - command-line.md
      - sklearn.md
      - migrating.md
      - cpp.md
  - The method:
      - method.md
      - steps.md
      - given-models.md
      - paper.md
  - Measurements:
      - speed.md
      - accuracy.md
  - Reference:
      - api.md
      - building.md
