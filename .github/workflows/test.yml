name: test
on: [push, pull_request]
permissions:
  contents: read
jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, tests: tests }
          - { os: macos-latest, tests: tests }
          - os: windows-latest # the other tests stage faults in POSIX's ways
            tests: tests/compiled tests/resampling tests/models tests/matching tests/kernels tests/estimators tests/inference
    runs-on: ${{ matrix.os }}
    timeout-minutes: 40
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install ".[test]"
      - run: python -m matchboot run quickstart --shard 1/2
      - run: python -m matchboot run quickstart
      - run: python -m matchboot report results/quickstart
      - run: python -m matchboot estimate causaldata:nsw_mixtape --outcome re78 --treatment treat --covariates age,educ,re74,re75
      # With CI=true, a test that lacks R, a browser or LaTeX fails rather than skips.
      - run: CI= python -m pytest -n 2 --dist loadfile -m "not slow" ${{ matrix.tests }}
