site_name: qmt-plugin
site_dir: build/site
use_directory_urls: false
exclude_docs: "*.py\n__pycache__/"
theme:
  name: material
  # The site loads nothing from elsewhere.
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.top
    - search.highlight
extra_css: [manual.css]
hooks: [docs/_formulas.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: output
          class: output
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_docstrings.py]
            filters: public
            inherited_members: true
            merge_init_into_class: true
            docstring_section_style: list
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
nav:
  - Start: index.md
  - Estimate:
      - tutorials/estimate.md
      - estimator.md
      - trust.md
      - combining.md
      - entangled.md
      - how-to/zero-noise.md
      - how-to/dynamic-circuits.md
      - sampler.md
      - shadow-experiments.md
      - shadows.md
  - Characterise:
      - tutorials/characterise.md
      - tomography.md
      - intervals.md
      - Readout: readout.md
      - preparation.md
      - IQ points and leakage: iq.md
      - Mid-circuit measurements: how-to/instruments.md
      - calibrations-from-elsewhere.md
      - probes.md
      - adaptive.md
      - compressive.md
      - photon-counters.md
  - Compile:
      - tutorials/compile.md
      - transpiler.md
  - Your setup:
      - backends.md
      - devices.md
      - how-to/ibm.md
      - how-to/qibolab.md
      - how-to/qibocal.md
      - how-to/optics.md
      - files.md
      - qiskit-experiments.md
  - Reference:
      - conventions.md
      - cli.md
      - methods.md
      - tailoring.md
      - dual-frames.md
      - papers.md
      - limits.md
      - benchmarks.md
      - format.md
      - api.md
      - qmt_plugin: reference/qmt_plugin.md
      - qmt_plugin.povms: reference/povms.md
      - qmt_plugin.probes: reference/probes.md
      - qmt_plugin.duals: reference/duals.md
      - qmt_plugin.qiskit: reference/qiskit.md
      - qmt_plugin.qibo: reference/qibo.md
  - upgrading.md
  - Contributing: contributing.md
