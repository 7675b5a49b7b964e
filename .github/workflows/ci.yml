name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    container: debian:12
    timeout-minutes: 120
    env:
      SSTEPCG_CACHE: /var/cache/sstepcg
    steps:
      - run: apt-get update -qq && apt-get install -qq -y --no-install-recommends bzip2 ca-certificates git make python3
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the tests read the first release
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - uses: actions/cache@v4
        with:
          path: |
            /var/cache/sstepcg/ccache
            /var/cache/sstepcg/tidy
          key: ci-${{ github.sha }}
          restore-keys: ci-
      - run: git config --global --add safe.directory '*' && .ci/run
