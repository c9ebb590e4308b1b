site_name: streamproc
strict: true
use_directory_urls: false  # so that the pages also open from a folder
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
plugins: [search]

theme:
  name: material
  font: false  # the default fonts come from the internet
  features: [content.code.copy, navigation.footer, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format {kwds: {mode: generic, tag: div}}

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/simulated-pass.md
      - tutorials/awe.md
  - How to:
      - how-to/connect-a-camera.md
      - how-to/flight-data.md
      - how-to/calibrate.md
      - how-to/watch.md
      - how-to/find-waves.md
      - how-to/reconstruct-files.md
      - how-to/render.md
      - how-to/operations.md
      - how-to/gpu.md
      - how-to/studies.md
  - Methods:
      - methods/layer-model.md
      - methods/waves.md
      - methods/solvers.md
      - methods/clouds.md
      - methods/opaque-objects.md
      - methods/diffuse-surface.md
      - methods/architecture.md
  - Reference:
      - reference/commands.md
      - reference/settings.md
      - reference/conventions.md
      - reference/products.md
      - reference/data-sets.md
      - reference/api.md
      - reference/wire.md
      - reference/messages.md
      - reference/scenes.md
      - reference/simulator-settings.md
      - reference/glossary.md
      - reference/references.md
  - Validation:
      - validation/index.md
      - validation/airglow.md
      - validation/waves.md
      - validation/dissertation.md
      - validation/other-methods.md
      - validation/operations.md
      - validation/speed.md
