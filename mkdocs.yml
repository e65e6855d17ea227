# `make docs` builds the manual into site/. A broken link or anchor, or a page that is not listed here, fails it.
site_name: cellgauge
strict: true
use_directory_urls: false # so that the site opens from a disk
hooks: [manual/site.py]
theme:
  name: readthedocs
  highlightjs: false # it would load from the internet
extra_css: [manual/site.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Overview: README.md
  - Tutorial: docs/tutorial.md
  - Logs and results:
      - Reading logs: docs/logs.md
      - The store: docs/store.md
      - Health reports: docs/report.md
      - The service: docs/service.md
      - Models: docs/models.md
      - A model from your fleet: docs/fleet.md
      - State of charge: docs/estimators.md
      - Packs: docs/packs.md
      - Health: docs/health.md
      - Remaining life: docs/remaining-life.md
      - Comparing estimators: docs/evaluate.md
      - Python: docs/python.md
  - The stream:
      - Demo, replay and watch: docs/streaming.md
      - Messages: docs/messages.md
      - Integration: docs/integration.md
      - Operations: docs/operations.md
      - Looking after a pipeline: docs/kafka.md
      - Security: docs/security.md
      - Reliability: docs/reliability.md
      - Performance: docs/performance.md
  - Methods:
      - The default estimator: docs/fused.md
      - Learned methods: docs/learned-methods.md
      - The window learner: docs/window-learner.md
      - The papers: docs/papers.md
      - The public measurements: docs/data.md
  - Reference:
      - Command line: docs/reference/commands.md
      - Python reference: docs/reference/python.md
      - Compiled code: docs/compiling.md
      - Glossary: docs/glossary.md
      - Changelog: CHANGELOG.md
  - Development:
      - Contributing: CONTRIBUTING.md
      - Architecture: docs/architecture.md
