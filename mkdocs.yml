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
  - Guide:
      - tutorial.md
      - choosing.md
      - uncertainty.md
      - real-data.md
      - times.md
      - inputs.md
      - live.md
      - large.md
      - cpp.md
      - files.md
      - migrating.md
  - Reference:
      - api.md
      - saving.md
      - building.md
  - Method and measurements:
      - method.md
      - paper.md
      - speed.md
      - accuracy.md
