name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: true

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # pip builds the wheel from a clone of this one
      - uses: actions/setup-python@v5
        with:
          # The first gets the oldest JAX, and the second the newest.
          python-version: |
            3.11
            3.13
      - run: bash .ci/run
