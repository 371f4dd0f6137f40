site_name: dme_jax
theme: readthedocs
markdown_extensions: [tables, fenced_code]
validation:
  anchors: warn
nav:
  - I have this data: index.md
  - From file to figure:
      - selection-experiment.md
      - wild.md
      - fossil-series.md
      - ancient-dna.md
      - gene-flow.md
      - spectra.md
      - parameter-sweep.md
  - Kinds of data:
      - traits.md
      - plateaus.md
      - sample-variances.md
      - several-traits.md
      - fossils.md
      - counts.md
      - calibration.md
      - real-data.md
  - Inference:
      - fitting.md
      - fitting-spectra.md
      - identifiability.md
  - Models:
      - predicting.md
      - effects.md
      - simulating.md
      - sweeps.md
      - stabilizing.md
      - methods.md
  - Files and commands:
      - command-line.md
      - files.md
      - genomic-files.md
      - spectrum-files.md
      - model-files.md
      - conventions.md
  - Background:
      - reference.md
      - mathematics.md
      - speed.md
      - architecture.md
