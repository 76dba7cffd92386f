name: CI

on:
  push:
    branches: [main]
  pull_request:
  # An advisory can appear while nothing changes here.
  schedule:
    - cron: "17 5 * * 1"

permissions:
  contents: read

concurrency:
  group: ${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    # Debian, for the servers and the Chromium that tests/install.sh installs. `--init` reaps the
    # processes that tests leave without a parent.
    container:
      image: rust:1.95-bookworm
      options: --init
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      # Debian's own Node.js is too old for the linters.
      - uses: actions/setup-node@v6
        with:
          node-version: 22
      - run: rustup component add clippy rustfmt
      - run: .ci/run

  # Apart from .ci/run, whose result depends on the commit alone.
  advisories:
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    container: rust:1.95-bookworm
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - run: .ci/dependencies advisories
