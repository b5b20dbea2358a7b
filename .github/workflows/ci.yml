name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    # .ci/run installs Debian's packages.
    container: debian:12
    timeout-minutes: 30
    steps:
      - run: apt-get update -qq && apt-get install -y -qq ca-certificates git python3 python3-venv
      - uses: actions/checkout@v4
      # The outside test data may not be shipped. CONTRIBUTING.md says what this archive holds.
      - name: Fetch the test data
        env:
          DATA_URL: ${{ secrets.TEST_DATA_URL }}
        run: |
          test -n "$DATA_URL" || { echo "::error::Set the secret TEST_DATA_URL; see CONTRIBUTING.md"; exit 1; }
          apt-get install -y -qq curl
          mkdir /opt/test-data
          curl --fail --silent --show-error --location "$DATA_URL" | tar -xz -C /opt/test-data
      - run: .ci/run
        env:
          BACKBENCH_TEST_DATA: /opt/test-data
