site_name: dme_jax
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from another site.
markdown_extensions: [tables, fenced_code]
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
      - command-line.md
      - model-files.md
      - files.md
      - genomic-files.md
      - spectrum-files.md
      - conventions.md
      - mathematics.md
      - architecture.md
  - Validation:
      - validation.md
      - validation-methods.md
      - validation-traits.md
      - validation-intervals.md
      - validation-scans.md
      - validation-spectra.md
      - real-data.md
      - speed.md
