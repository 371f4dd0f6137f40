site_name: dme_jax
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from another site.
  navigation_depth: 3
extra_css: [style.css]
markdown_extensions:
  - tables
  - pymdownx.betterem: { smart_enable: all }  # The star of α* begins no emphasis.
  - pymdownx.superfences
  - pymdownx.highlight: { noclasses: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/signatures.py]
            members: false  # A class lists its public ones. With null, it has all that pass the filters.
            filters: ["!^_", "!^of$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 100
            heading_level: 3
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            show_overloads: false
            show_bases: false
            show_labels: false
            show_source: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - I have this data: index.md
  - Tutorials:
      - selection-experiment.md
      - wild.md
      - fossil-series.md
      - ancient-dna.md
      - gene-flow.md
      - spectra.md
      - parameter-sweep.md
      - planning.md
  - Guides to models:
      - predicting.md
      - methods.md
      - stabilizing.md
      - effects.md
      - simulating.md
      - sweeps.md
  - Guides to fitting:
      - fitting.md
      - identifiability.md
      - reporting.md
      - traits.md
      - sample-variances.md
      - plateaus.md
      - several-traits.md
      - fossils.md
      - counts.md
      - calibration.md
      - fitting-spectra.md
  - Reference:
      - reference.md
      - api/models.md
      - api/predictions.md
      - api/fits.md
      - api/data.md
      - command-line.md
      - model-files.md
      - files.md
      - genomic-files.md
      - spectrum-files.md
      - conventions.md
      - glossary.md
      - mathematics.md
      - architecture.md
  - Validation:
      - validation.md
      - validation-methods.md
      - validation-traits.md
      - validation-intervals.md
      - validation-scans.md
      - validation-spectra.md
      - validation-planning.md
      - real-data.md
      - speed.md
