# The checks of `make lint`, by the tools in .venv. Run `make install` first.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: make --silent lint-types
        language: system
        files: ^(bayes_ssm/|models/|pyproject\.toml$)
        pass_filenames: false
      - id: import-linter
        name: import-linter
        entry: make --silent lint-imports
        language: system
        files: ^(bayes_ssm/|models/|pyproject\.toml$)
        pass_filenames: false
