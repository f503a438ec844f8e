version: v2
modules:
  - path: .
    excludes: [.tools, bin]
lint:
  use: [STANDARD]
  except:
    # The protos live beside their Go packages.
    - PACKAGE_DIRECTORY_MATCH
    # Calls return the resource they act on, as the HTTP routes do.
    - RPC_REQUEST_RESPONSE_UNIQUE
    - RPC_REQUEST_STANDARD_NAME
    - RPC_RESPONSE_STANDARD_NAME
    - SERVICE_SUFFIX
# This covers internal/wire too, which leaders of two releases speak to each other.
breaking:
  use: [FILE]
