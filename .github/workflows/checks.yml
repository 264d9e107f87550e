name: Checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: checks-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v6
        with:
          # The upgrade tests build the last release from history.
          fetch-depth: 0
          persist-credentials: false
      - uses: actions/setup-go@v6
        with:
          go-version-file: e2e/kubernetes/go.mod
          cache: false
      - uses: actions/setup-node@v6
        with:
          node-version: 24
      - uses: azure/setup-helm@v4
        with:
          version: v4.2.0

      # The project's own cluster needs cgroup v1, which GitHub's runners lack.
      - name: Start a cluster
        uses: helm/kind-action@v1
        with:
          cluster_name: kind
          config: .github/kind.yaml
      - name: Load this commit's image and the last release's
        run: |
          docker build --tag xashard:e2e .
          docker build --tag xashard:previous "$(e2e/previous-release --source)/src"
          docker builder prune --all --force
          kind load docker-image xashard:e2e xashard:previous

      # The checks install Debian's packages and make namespaces, so they get a container to do it in.
      - name: Run the checks
        run: |
          tools=$(tr : '\n' <<<"$PATH" | grep -F "$RUNNER_TOOL_CACHE" | paste -s -d :)
          docker run --rm --init --privileged --network host \
            --volume "$PWD:/source" --workdir /source \
            --volume "$RUNNER_TOOL_CACHE:$RUNNER_TOOL_CACHE:ro" --env "TOOLS=$tools" \
            --volume "$HOME/.kube/config:/kubeconfig:ro" --env KUBECONFIG=/kubeconfig \
            --env XASHARD_E2E_IMAGE=xashard:e2e --env XASHARD_E2E_PREVIOUS_IMAGE=xashard:previous \
            rust:1.95-bookworm \
            bash -c 'git config --global safe.directory /source && PATH=$PATH:$TOOLS exec .ci/run'
