version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - durationcheck
    - errname
    - errorlint
    - exhaustive
    - gocritic
    - gosec
    - intrange
    - misspell
    - modernize
    - nolintlint
    - revive
    - sloglint
    - thelper
    - unconvert
    - unparam
    - usestdlibvars
    - usetesting
  settings:
    exhaustive:
      default-signifies-exhaustive: true
    gosec:
      excludes:
        - G104 # errcheck covers it
        - G204 # running the operator's commands is the job
        - G304 # so is reading the operator's files
    nolintlint:
      require-explanation: true
      require-specific: true
    sloglint:
      static-msg: true
      key-naming-case: snake
  exclusions:
    presets:
      - std-error-handling
    rules:
      # Tests talk to their own servers, with throwaway keys and seeded randomness.
      - path: (_test\.go|internal/testenv/)
        linters: [gosec]
      # What runs on both databases is the test itself, whose lines a failure should name.
      - source: onBoth\(
        linters: [thelper]

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes: [dormouse]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
