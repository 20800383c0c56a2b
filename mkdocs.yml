site_name: dynalyze
theme: readthedocs
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            inherited_members: true
            docstring_options: {warnings: false}
nav:
  - index.md
  - tutorial.md
  - gallery.md
  - coming-from.md
  - Analysis: [models.md, formats.md, bifurcations.md, census.md, spiking.md, curves.md, maps.md, delays.md, simulation.md, tongues.md, results.md, explorer.md, sweeps.md]
  - Networks and hearing: [networks.md, synapses.md, network-examples.md, network-diagram.md, auditory-model.md, sound.md, signals.md, fig3.md, study.md, claims.md, eeg.md, entrainment.md]
  - Reference: [commands.md, api.md, methods.md, performance.md, architecture.md, contributing.md]
