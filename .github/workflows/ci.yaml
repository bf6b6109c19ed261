name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        node: [20, 22, 24]
    # The tests install Debian's packages. Ubuntu has Chromium only as a snap.
    container:
      image: node:${{ matrix.node }}-bookworm
      options: --init
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
  newest-node:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    container:
      image: node:current
      options: --init
    steps:
      - uses: actions/checkout@v4
      - run: npm ci && npm test
