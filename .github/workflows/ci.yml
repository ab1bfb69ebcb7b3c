name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    name: Tests on ${{ matrix.os }}, Python ${{ matrix.python }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11"]
        include:
          # The report is tested in the runner's own Chrome. On Linux it is on the PATH.
          - os: windows-latest
            chrome: C:\Program Files\Google\Chrome\Application\chrome.exe
          - os: macos-latest
            chrome: /Applications/Google Chrome.app/Contents/MacOS/Google Chrome
          - os: ubuntu-latest
            python: "3.13"
    env:
      VARPLAN_REQUIRE_DATA: "1"
      VARPLAN_CHROMIUM: ${{ matrix.chrome }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - uses: actions/cache@v4
        with:
          path: public-data
          key: public-data-${{ runner.os }}-${{ hashFiles('scripts/public_data.sha256') }}
      - name: Get the public feeders
        run: python scripts/public_data.py
      - name: Run the README's first command
        run: python scripts/run.py optimize ieee14 --preset classic
      - name: Run the tests
        run: python scripts/check.py --slow
        env: # on the drive of the checkout, for the reason in scripts/wine.sh
          TMPDIR: ${{ runner.temp }}

  lint-and-package:
    name: Lint, the wheel, and the oldest dependencies
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: python scripts/lint.py
      - run: python scripts/check_package.py
