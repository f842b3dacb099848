name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 3 * * 1"

permissions:
  contents: read

jobs:
  checks:
    if: github.event_name != 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.11
            3.13
      - uses: actions/cache@v4
        with:
          path: |
            ~/.cache/orthojax-ci
            ~/.cache/huggingface
          key: checks-${{ github.sha }}
          restore-keys: checks-
      - run: .ci/run

  # Every slow test, of which `.ci/run` takes a sample. A pre-release tells us early of changes in JAX.
  jax-pre-release:
    if: github.event_name == 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 180
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: make .venv/.test
      # Set the repository variable JAX_NIGHTLY_INDEX to take JAX's nightly builds.
      - run: .venv/bin/python -m pip install --upgrade --pre jax jaxlib
        env:
          PIP_EXTRA_INDEX_URL: ${{ vars.JAX_NIGHTLY_INDEX }}
      - run: make test test-slow test-flax
