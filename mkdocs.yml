site_name: thermojax
theme: readthedocs
validation:
  anchors: warn
nav:
  - Start here:
      - Install and tutorial: index.md
      - Concepts: concepts.md
      - How to choose: choosing.md
      - Sharp edges: sharp-edges.md
  - Guides to learning:
      - Data and the command: data.md
      - Training: training.md
      - Sound and sensor signals: signals.md
      - Generating pictures: generating.md
      - scikit-learn and flax: adapters.md
  - Guides to physics:
      - The engine: engine.md
      - Your own energy: models.md
      - Driving and streams: driving.md
      - Computing in equilibrium: equilibrium.md
      - Scaling: scaling.md
  - Guides to hardware:
      - Flawed chips and export: hardware.md
      - Sparse chips: sparse.md
      - Chips that train themselves: learning.md
      - The energy of an answer: energy.md
  - Reference:
      - API: api.md
      - Glossary: glossary.md
      - File formats: formats.md
      - The paper's equations: paper.md
  - Results:
      - Accuracy and energy: results.md
      - Speed and memory: speed.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: true}
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
