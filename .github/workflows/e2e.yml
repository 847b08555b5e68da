name: e2e

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: e2e-${{ github.ref }}
  cancel-in-progress: true

jobs:
  kind:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    env:
      DIRPATH_E2E_ENGINE: host
    steps:
      - uses: actions/checkout@v4
        with:
          # The upgrade starts from the released commit.
          fetch-depth: 0
      - uses: actions/setup-node@v4
        with:
          node-version: 24
          cache: npm
      - uses: actions/setup-go@v5
        with:
          go-version-file: test/e2e/cluster/go.mod
          cache: false
      - name: Cache kind and Helm
        uses: actions/cache@v4
        with:
          path: ~/.cache/dirpath
          key: programs-${{ runner.arch }}-${{ hashFiles('test/e2e/cluster/go.*') }}
      - name: Allow the inotify instances that four nodes and their pods take
        run: sudo sysctl fs.inotify.max_user_instances=1024 fs.inotify.max_user_watches=524288
      - run: npm ci
      - run: sudo apt-get update && sudo apt-get install --yes busybox-static
      - run: test/e2e/cluster/install.sh
      - run: npm run test:e2e

  dockerfile:
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
      - run: docker build --tag dirpath:test .
      - run: docker run --rm dirpath:test --help
