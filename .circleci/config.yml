version: 2.1

jobs:
  checks:
    docker:
      - image: python:3.11-bookworm
    steps:
      - checkout
      - run: scripts/setup
      - run: .venv/bin/ruff check . && .venv/bin/ruff format --check .
      - run: .venv/bin/mypy
      - run: .venv/bin/lint-imports

  tests:
    docker:
      - image: python:3.11-bookworm
    resource_class: large
    steps:
      - checkout
      - run: apt-get update && apt-get install -y --no-install-recommends chromium connectome-workbench mrtrix3
      # The real scans are not here; without CI set, the tests that need them skip and say so.
      - run:
          command: env -u CI scripts/test -rs --junitxml results/junit.xml
          no_output_timeout: 30m
      - store_test_results:
          path: results

  image:
    machine:
      image: ubuntu-2404:current
    resource_class: large
    steps:
      - checkout
      - run:
          command: docker build --tag gyral .
          no_output_timeout: 30m
      - run:
          name: Demo with a read-only root, no network and an unknown user
          command: |
            install -d -m 777 /tmp/demo
            docker run --rm --read-only --network none --user 4321:4321 --volume /tmp/demo:/demo gyral demo /demo
            docker run --rm --read-only --network none --user 4321:4321 \
              --volume /tmp/demo/study:/data:ro --volume /tmp/demo/derivatives:/out gyral /data /out group
      - store_artifacts:
          path: /tmp/demo/derivatives/group

workflows:
  all:
    jobs:
      - checks
      - tests
      - image:
          requires: [checks, tests]
