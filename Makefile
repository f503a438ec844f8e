GO ?= go
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)
STAMP := -ldflags "-X main.version=$(VERSION)"
TOOLS := $(CURDIR)/.tools
export PATH := $(TOOLS):$(PATH)

.PHONY: build image dist run test test-system compat bench lint generate clean

build:
	CGO_ENABLED=0 $(GO) build $(STAMP) -o bin/slotd ./cmd/slotd

IMAGE ?= slotd:dev
image:
	CGO_ENABLED=0 GOOS=linux $(GO) build $(STAMP) -o bin/linux/slotd ./cmd/slotd
	docker build --quiet --tag $(IMAGE) .

PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
DIST ?= dist
dist:
	GO=$(GO) scripts/dist "$(DIST)" "$(VERSION)" $(PLATFORMS)

run: build
	@bin/slotd dev --nodes 5 --demo

# One package at a time: several start whole clusters, whose leases are real.
# Tests on a fake clock have one thread under the race detector, so they run again with all.
# Each seed of the simulation has one thread, so the detector would only slow it down.
test:
	CGO_ENABLED=1 $(GO) test -race -count=1 -p 1 -parallel 3 -timeout 20m -skip '^TestSystem' $$($(GO) list ./... | grep -v /simulation$$)
	$(GO) test -count=1 -p 1 -skip '^TestSystem' ./leader ./leader/internal/simulation ./querier/... ./internal/store

# It needs Linux, root, Docker with Compose, and the programs that .ci/run installs.
test-system: image $(TOOLS)/helm
	IMAGE=$(IMAGE) $(GO) test -tags system -count=1 -timeout 15m -v ./test/system
	$(GO) test -tags system -count=1 -p 1 -timeout 20m -v -run '^TestSystem' ./test/e2e ./leader/internal/simulation
	IMAGE=$(IMAGE) $(GO) test -C test/chart -count=1 -timeout 10m -v .

# It compares this tree with each release in test/release/releases.txt, so it needs git's history.
compat: $(TOOLS)/apidiff $(TOOLS)/buf
	$(GO) test -tags system -count=1 -timeout 15m -v -run '^TestCompat' ./test/e2e

# It needs Linux and redis-server. BENCH takes its flags, such as "-measure latency".
bench: build
	CGO_ENABLED=0 $(GO) build -o bin/bench/bench ./test/bench
	bin/bench/bench $(BENCH)

# It needs TypeScript's tsc, which checks the console's scripts against their comments.
lint: $(TOOLS)/golangci-lint $(TOOLS)/buf $(TOOLS)/helm
	golangci-lint run ./...
	cd test/chart && golangci-lint run ./...
	buf lint
	helm lint --strict charts/slotd
	tsc --project internal/console/jsconfig.json

generate: $(TOOLS)/buf $(TOOLS)/protoc-gen-go $(TOOLS)/protoc-gen-go-grpc
	buf generate
	buf generate --template internal/openapi/buf.gen.yaml

# Tools are built apart, so that their dependencies stay out of go.mod.
$(TOOLS)/golangci-lint:
	GOBIN=$(TOOLS) $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
$(TOOLS)/buf:
	GOBIN=$(TOOLS) $(GO) install github.com/bufbuild/buf/cmd/buf@v1.75.0
$(TOOLS)/apidiff:
	GOBIN=$(TOOLS) $(GO) install golang.org/x/exp/cmd/apidiff@v0.0.0-20261014143641-f0251eb4aa3e
$(TOOLS)/helm:
	GOBIN=$(TOOLS) $(GO) install helm.sh/helm/v4/cmd/helm@v4.3.2
$(TOOLS)/protoc-gen-go:
	GOBIN=$(TOOLS) $(GO) install google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12
$(TOOLS)/protoc-gen-go-grpc:
	GOBIN=$(TOOLS) $(GO) install google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2

clean:
	rm -rf bin dist $(TOOLS)
