# This runs after the Go code has been generated, because the plugin imports that.
version: v2
plugins:
  - local: [go, run, ./internal/openapi]
    out: .
    strategy: all
