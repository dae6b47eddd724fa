version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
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
    # Imports point one way: each rule lists all of ours that its folders may import.
    depguard:
      rules:
        leaves:
          <<: &ours {list-mode: lax, deny: [{pkg: dormouse, desc: see docs/architecture.md}]}
          allow: [dormouse/internal/durable, dormouse/internal/syncx]
          files:
            - "${base-path}/web/**"
            - "${base-path}/internal/syncx/**"
            - "${base-path}/internal/durable/**"
            - "${base-path}/internal/spelling/**"
            - "${base-path}/internal/store/**"
            - "${base-path}/internal/filewatch/**"
            - "${base-path}/internal/headroom/**"
            - "${base-path}/internal/launcher/**"
            - "${base-path}/internal/state/disk/**"
            - "!$test"
        config:
          <<: *ours
          files: ["${base-path}/config/**", "!$test"]
          allow: [dormouse/internal/spelling]
        backends:
          <<: *ours
          files: ["${base-path}/internal/backendtls/**", "${base-path}/internal/headervar/**", "!$test"]
          allow: [dormouse/config]
        provider:
          <<: *ours
          files: ["${base-path}/provider/**", "!$test", "!**/internal/contract/**"]
          allow: [dormouse/config, dormouse/internal/syncx, dormouse/provider]
        watcher:
          <<: *ours
          files: ["${base-path}/watcher/**", "!$test"]
          allow: [dormouse/config, dormouse/internal/backendtls, dormouse/internal/headervar, dormouse/internal/syncx, dormouse/provider$, dormouse/watcher/internal]
        proxy:
          <<: *ours
          files: ["${base-path}/proxy/**", "!$test"]
          allow: [dormouse/config, dormouse/internal/backendtls, dormouse/internal/headervar, dormouse/internal/syncx, dormouse/proxy/internal, dormouse/watcher, dormouse/web]
        state:
          <<: *ours
          files: ["${base-path}/internal/state/**", "${base-path}/internal/archive/**", "!$test"]
          allow:
            - dormouse/config
            - dormouse/internal/durable
            - dormouse/internal/event
            - dormouse/internal/state
            - dormouse/internal/store
            - dormouse/internal/syncx
            - dormouse/watcher
        tenant:
          <<: *ours
          files: ["${base-path}/internal/tenant/**", "!$test"]
          allow:
            - dormouse/config
            - dormouse/internal/syncx
            - dormouse/internal/event
            - dormouse/internal/filewatch
            - dormouse/internal/launcher
            - dormouse/internal/tenant/pool
            - dormouse/internal/state
            - dormouse/internal/store
            - dormouse/provider$
            - dormouse/watcher
        cluster:
          <<: *ours
          files: ["${base-path}/internal/cluster/**", "!$test"]
          allow: [dormouse/config, dormouse/internal/syncx, dormouse/internal/store, dormouse/proxy, dormouse/watcher]
        engine:
          <<: *ours
          files: ["${base-path}/internal/engine/**", "!$test"]
          allow: [dormouse/config, dormouse/provider]
        catalog:
          <<: *ours
          files: ["${base-path}/internal/catalog/**", "!$test"]
          allow:
            - dormouse/config
            - dormouse/internal/syncx
            - dormouse/internal/cluster
            - dormouse/internal/engine
            - dormouse/internal/filewatch
            - dormouse/internal/spelling
            - dormouse/provider$
            - dormouse/proxy
            - dormouse/watcher
        services:
          <<: *ours
          files:
            - "${base-path}/internal/certs/**"
            - "${base-path}/internal/event/**"
            - "${base-path}/internal/history/**"
            - "${base-path}/internal/webhook/**"
            - "!$test"
          allow: [dormouse/config, dormouse/internal/syncx, dormouse/internal/store, dormouse/provider$, dormouse/watcher]
        api:
          <<: *ours
          files: ["${base-path}/internal/api/**", "${base-path}/internal/metrics/**", "!$test"]
          allow:
            - dormouse/config
            - dormouse/internal/syncx
            - dormouse/internal/catalog
            - dormouse/internal/cluster
            - dormouse/internal/event
            - dormouse/internal/history
            - dormouse/internal/spelling
            - dormouse/internal/state
            - dormouse/internal/store
            - dormouse/internal/tenant
            - dormouse/provider$
            - dormouse/watcher
            - dormouse/web
        product:
          list-mode: lax
          files: ["!$test", "!**/internal/testenv/**", "!**/internal/contract/**"]
          deny: [{pkg: dormouse/internal/testenv, desc: it is for tests}]
    gocritic:
      enabled-checks: [initClause, ruleguard]
      settings:
        ruleguard:
          rules: ${base-path}/internal/testenv/lintrules/rules.go
          failOn: all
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
