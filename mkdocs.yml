site_name: qmt-plugin
site_dir: build/site
use_directory_urls: false
exclude_docs: "*.py\n__pycache__/"
theme:
  name: readthedocs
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
            extensions: [docs/_docstrings.py]
            filters: public
            inherited_members: true
            merge_init_into_class: true
            docstring_section_style: list
            show_bases: false
            show_root_toc_entry: false
            show_source: false
nav:
  - index.md
  - Tutorials:
      - tutorials/characterise.md
      - tutorials/robust-shadows.md
      - tutorials/compile.md
  - How-tos:
      - how-to/ibm.md
      - how-to/qibolab.md
      - how-to/qibocal.md
      - how-to/optics.md
      - how-to/instruments.md
      - files.md
      - checkpoints.md
      - readout.md
      - calibrations-from-elsewhere.md
      - preparation.md
      - transpiler.md
      - shadow-experiments.md
      - tailored.md
      - shadows.md
      - adaptive.md
      - compressive.md
      - photon-counters.md
      - qiskit-experiments.md
  - Explanation:
      - choosing.md
      - trust.md
      - methods.md
      - probes.md
      - dual-frames.md
      - papers.md
      - contributing.md
  - Reference:
      - conventions.md
      - backends.md
      - devices.md
      - cli.md
      - format.md
      - limits.md
      - benchmarks.md
      - api.md
      - qmt_plugin: reference/qmt_plugin.md
      - qmt_plugin.povms: reference/povms.md
      - qmt_plugin.probes: reference/probes.md
      - qmt_plugin.duals: reference/duals.md
      - qmt_plugin.qiskit: reference/qiskit.md
      - qmt_plugin.qibo: reference/qibo.md
