apiVersion: v2
name: slotd
description: Admission control for distributed query engines
type: application
version: 0.1.0
appVersion: dev
# For native sidecars, and the sleep action of a preStop hook.
kubeVersion: ">=1.30.0-0"
